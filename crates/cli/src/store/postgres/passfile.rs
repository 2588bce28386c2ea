//! libpq's password file, whose lines are `host:port:database:user:password`.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

/// As for `psql`, a file that is missing, or that others may read, holds no password.
pub fn look_up(path: &Path, wanted: [&str; 4]) -> Option<String> {
    fs::metadata(path).ok().filter(|file| file.is_file() && file.mode() & 0o077 == 0)?;
    fs::read_to_string(path).ok()?.lines().find_map(|line| password_in(line, wanted))
}

fn password_in(mut line: &str, wanted: [&str; 4]) -> Option<String> {
    for wanted in wanted {
        line = match line.strip_prefix("*:") {
            Some(rest) => rest,
            None => Some(first_field(line)).filter(|(field, _)| field == wanted)?.1?,
        };
    }
    Some(first_field(line).0)
}

/// Without its backslashes, and with what follows its colon.
fn first_field(line: &str) -> (String, Option<&str>) {
    let (mut field, mut rest) = (String::new(), line.chars());
    while let Some(character) = rest.next() {
        match character {
            ':' => return (field, Some(rest.as_str())),
            '\\' => field.push(rest.next().unwrap_or('\\')),
            _ => field.push(character),
        }
    }
    (field, None)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_counts_where_each_field_matches() {
        for (line, want) in [
            (r"\:\:1:5432:db:ann:a\:b\\", Some(r"a:b\")),
            ("*:*:*:*:any", Some("any")),
            ("*:*:*:bob:other", None),
            (r"\*:*:*:*:star", None),
            ("#*:*:*:*:comment", None),
            ("*:*:*:ann", None),
        ] {
            assert_eq!(password_in(line, ["::1", "5432", "db", "ann"]).as_deref(), want, "{line}");
        }
    }
}
