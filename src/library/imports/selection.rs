//! Decides which of a torrent's files an import's selection matches. This module does no I/O.

use std::collections::HashSet;

use crate::{
    api::FileSelector,
    content::printable,
    library::error::{Error, Result},
    torrent::InfoDict,
};

/// Returns the positions in `info.files` of the selected files. A selected path may include the
/// torrent's name as its first component, or leave that name out.
pub fn choose(info: &InfoDict, selectors: &[FileSelector]) -> Result<Vec<usize>> {
    let normalize = |selector: &FileSelector| match selector {
        FileSelector::Path(path) => FileSelector::Path(path.trim_matches('/').to_owned()),
        index => index.clone(),
    };
    let selectors: Vec<_> = selectors.iter().map(normalize).collect();
    let wanted: HashSet<_> = selectors.iter().collect();
    let mut matched: HashSet<_> = HashSet::new();
    let mut chosen = Vec::new();
    for (position, file) in info.files.iter().enumerate() {
        let paths = file.path.folders().chain([file.path.as_str()]);
        let paths = paths.flat_map(|path| [path.to_owned(), format!("{}/{path}", info.name)]);
        let names = paths
            .chain([info.name.to_string()])
            .map(FileSelector::Path)
            .chain([FileSelector::Index(file.index)]);
        let matches: Vec<_> = names.filter_map(|name| wanted.get(&name).copied()).collect();
        chosen.extend(matches.first().map(|_| position));
        matched.extend(matches);
    }
    // The index of a pad file is accepted, because a range of indexes can easily include pad files.
    let count = info.files.len() + info.pads.len();
    let is_known = |selector: &&FileSelector| {
        matched.contains(selector)
            || matches!(selector, FileSelector::Index(index) if *index < count)
    };
    match selectors.iter().find(|selector| !is_known(selector)) {
        Some(FileSelector::Index(index)) => {
            Err(Error::Invalid(format!("the torrent has no file {index}; they count from 0")))
        }
        Some(FileSelector::Path(path)) => {
            Err(Error::Invalid(format!("the torrent has no file or folder {}", printable(path))))
        }
        None => Ok(chosen),
    }
}
