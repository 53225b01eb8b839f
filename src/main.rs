//! The `seedhead` command.

fn main() -> std::process::ExitCode {
    // The DHT crate decodes packets recursively, on a thread whose stack size it leaves to this
    // variable. The most deeply nested packet that it reads can need 4 MiB, twice the default.
    #[expect(unsafe_code, reason = "there is no other way to size that stack")]
    // SAFETY: no other thread exists yet.
    unsafe {
        std::env::set_var("RUST_MIN_STACK", (16 << 20).to_string());
    }
    seedhead::run()
}
