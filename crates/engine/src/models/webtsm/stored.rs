//! The entries that the management API has made. A record's key is `<repository in lower case>/<ID>`.

use serde::{Deserialize, Serialize};

use super::entry::{Entry, Triple};

#[derive(Deserialize, Serialize)]
pub(super) struct Record {
    /// As it was first spelt.
    pub repository: String,
    pub entry: Entry,
    /// Who wrote it, unless that is its `Owner`. A caller can name any `Owner`, so the author's quota is charged.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub author: Option<Triple>,
}

impl Record {
    pub fn read(id: &str, text: &str) -> Result<Self, &'static str> {
        let record = serde_json::from_str::<Self>(text).ok().filter(|it| it.entry.id == id && !it.entry.has_blank());
        record.ok_or("it is no WebTSM entry")
    }
}

/// The repository in lower case, and the ID.
pub(super) fn split_key(key: &str) -> Result<(String, &str), &'static str> {
    let (repository, id) = key.rsplit_once('/').ok_or("its key names no repository")?;
    Ok((repository.to_ascii_lowercase(), id))
}
