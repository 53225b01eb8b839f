//! The `seedhead` command.

fn main() -> std::process::ExitCode {
    seedhead::run()
}
