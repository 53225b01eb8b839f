//! Printing. Results go to stdout and everything else to stderr, so that results can be piped. Pass any
//! text that came from a gateway through `content::printable` first: it could contain terminal escapes.

use std::{
    fmt::Display,
    io::{self, Write},
};

use anyhow::Result;

/// The reader of stdout has closed the pipe, as `head` does.
#[derive(Debug, thiserror::Error)]
#[error("standard output is closed")]
pub struct StdoutClosed;

/// Prints one line of the result to stdout. Unlike `println!`, this does not panic if the pipe is closed.
pub fn print_result(line: impl Display) -> Result<()> {
    writeln!(io::stdout(), "{line}").map_err(|error| match error.kind() {
        io::ErrorKind::BrokenPipe => StdoutClosed.into(),
        _ => anyhow::Error::new(error).context("cannot write to standard output"),
    })
}

/// Prints a remark that is not part of the result to stderr.
pub fn print_notice(line: impl Display) {
    let _ = writeln!(io::stderr(), "{line}");
}
