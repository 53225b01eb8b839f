//! The entry point of the `seedhead` binary. It tunes the process before any thread starts, and
//! then runs the command line.

fn main() -> std::process::ExitCode {
    // The DHT crate decodes packets recursively, on a thread whose stack size can only be set
    // through this variable. The most deeply nested packet that the crate accepts can need 4 MiB of
    // stack, which is twice the default.
    #[expect(unsafe_code, reason = "there is no other way to size that stack")]
    // SAFETY: no other thread exists yet.
    unsafe {
        std::env::set_var("RUST_MIN_STACK", (16 << 20).to_string());
    }
    // Limit glibc's allocator to one arena. By default threads get separate arenas, and memory
    // freed in one arena cannot be reused in another. Pieces are read on many threads, so the piece
    // cache would use a quarter more memory than its configured size.
    #[cfg(target_env = "gnu")]
    #[expect(unsafe_code, reason = "the allocator has no other interface")]
    // SAFETY: `mallopt` takes two integers and no pointer, and no other thread exists yet.
    unsafe {
        nix::libc::mallopt(nix::libc::M_ARENA_MAX, 1);
    }
    seedhead::run()
}
