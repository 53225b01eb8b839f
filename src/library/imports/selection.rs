//! Which of a torrent's files are wanted. Decisions only.

use std::collections::HashSet;

use crate::{
    content::printable,
    library::error::{Error, Result},
    torrent::Info,
};

/// A file by its index in the torrent, or a file or a folder by its path.
#[derive(
    Clone, Debug, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize, utoipa::ToSchema,
)]
#[serde(untagged, expecting = "a selection has indexes and paths")]
pub enum Pick {
    Index(usize),
    Path(String),
}

/// Places in the torrent's `files`. A path may start with the torrent's name or below it.
pub fn choose(info: &Info, picks: &[Pick]) -> Result<Vec<usize>> {
    let tidy = |pick: &Pick| match pick {
        Pick::Path(path) => Pick::Path(path.trim_matches('/').to_owned()),
        index => index.clone(),
    };
    let picks: Vec<_> = picks.iter().map(tidy).collect();
    let (wanted, mut used): (HashSet<_>, HashSet<_>) = (picks.iter().collect(), HashSet::new());
    let mut chosen = Vec::new();
    for (place, file) in info.files.iter().enumerate() {
        let paths = file.path.folders().chain([file.path.as_str()]);
        let paths = paths.flat_map(|path| [path.to_owned(), format!("{}/{path}", info.name)]);
        let names =
            paths.chain([info.name.to_string()]).map(Pick::Path).chain([Pick::Index(file.index)]);
        let matches: Vec<_> = names.filter_map(|name| wanted.get(&name).copied()).collect();
        chosen.extend(matches.first().map(|_| place));
        used.extend(matches);
    }
    // A range of indexes may well have pad files in it.
    let count = info.files.len() + info.pads.len();
    let is_known =
        |pick: &&Pick| used.contains(pick) || matches!(pick, Pick::Index(index) if *index < count);
    match picks.iter().find(|pick| !is_known(pick)) {
        Some(Pick::Index(index)) => {
            Err(Error::Invalid(format!("the torrent has no file {index}; they count from 0")))
        }
        Some(Pick::Path(path)) => {
            Err(Error::Invalid(format!("the torrent has no file or folder {}", printable(path))))
        }
        None => Ok(chosen),
    }
}
