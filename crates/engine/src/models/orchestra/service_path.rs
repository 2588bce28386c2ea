//! FIWARE service paths, in the syntax of Orion's manual.

use std::fmt;

const MAX_PATHS: usize = 10;
pub(super) const MAX_LEVELS: usize = 10;
const MAX_LEVEL: usize = 50;

/// The levels of a path, without a final `#`. The default is `/`.
#[derive(Clone, Debug, Default, Eq, PartialEq)]
pub(super) struct ServicePath(Vec<String>);

impl ServicePath {
    /// One path of a request, which may end in `#`.
    pub fn requested(text: &str) -> Option<Self> {
        let below_root = text.strip_prefix('/')?.trim_end_matches('/');
        let mut levels: Vec<_> = below_root.split_terminator('/').collect();
        let fits = levels.len() <= MAX_LEVELS;
        levels.pop_if(|last| *last == "#");
        Self::of_levels(levels).filter(|_| fits)
    }

    pub fn requested_list(header: &str) -> Option<Vec<Self>> {
        let paths = header.split(',').map(|text| Self::requested(text.trim_matches(' ')));
        paths.collect::<Option<Vec<_>>>().filter(|paths| paths.len() <= MAX_PATHS)
    }

    pub fn permitted(text: &str) -> Option<Self> {
        Self::requested(text).filter(|_| !text.contains('#'))
    }

    pub fn of_levels(levels: Vec<&str>) -> Option<Self> {
        let is_level = |level: &&str| {
            (1..=MAX_LEVEL).contains(&level.len())
                && level.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
        };
        levels.iter().all(is_level).then(|| Self(levels.into_iter().map(str::to_owned).collect()))
    }

    /// The forms under which Orion lists what was made for this path: it compares the header as text.
    pub fn as_stored(&self) -> impl Iterator<Item = String> {
        [self.to_string()].into_iter().chain((self.0.len() < MAX_LEVELS).then(|| format!("{self}/#")))
    }

    pub fn covers(&self, requested: &Self) -> bool {
        requested.0.starts_with(&self.0)
    }
}

impl fmt::Display for ServicePath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "/{}", self.0.join("/"))
    }
}
