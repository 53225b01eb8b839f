//! Which of a torrent's files are wanted. Decisions only.

use std::collections::HashSet;

use crate::{
    api::FileSelector,
    content::printable,
    library::error::{Error, Result},
    torrent::InfoDict,
};

/// Places in the torrent's `files`. A path may start with the torrent's name or below it.
pub fn choose(info: &InfoDict, picks: &[FileSelector]) -> Result<Vec<usize>> {
    let tidy = |pick: &FileSelector| match pick {
        FileSelector::Path(path) => FileSelector::Path(path.trim_matches('/').to_owned()),
        index => index.clone(),
    };
    let picks: Vec<_> = picks.iter().map(tidy).collect();
    let (wanted, mut used): (HashSet<_>, HashSet<_>) = (picks.iter().collect(), HashSet::new());
    let mut chosen = Vec::new();
    for (place, file) in info.files.iter().enumerate() {
        let paths = file.path.folders().chain([file.path.as_str()]);
        let paths = paths.flat_map(|path| [path.to_owned(), format!("{}/{path}", info.name)]);
        let names = paths
            .chain([info.name.to_string()])
            .map(FileSelector::Path)
            .chain([FileSelector::Index(file.index)]);
        let matches: Vec<_> = names.filter_map(|name| wanted.get(&name).copied()).collect();
        chosen.extend(matches.first().map(|_| place));
        used.extend(matches);
    }
    // A range of indexes may well have pad files in it.
    let count = info.files.len() + info.pads.len();
    let is_known = |pick: &&FileSelector| {
        used.contains(pick) || matches!(pick, FileSelector::Index(index) if *index < count)
    };
    match picks.iter().find(|pick| !is_known(pick)) {
        Some(FileSelector::Index(index)) => {
            Err(Error::Invalid(format!("the torrent has no file {index}; they count from 0")))
        }
        Some(FileSelector::Path(path)) => {
            Err(Error::Invalid(format!("the torrent has no file or folder {}", printable(path))))
        }
        None => Ok(chosen),
    }
}
