//! The `seedhead` command.

fn main() -> std::process::ExitCode {
    // The DHT crate decodes packets recursively, on a thread whose stack size it leaves to this
    // variable. The most deeply nested packet that it reads can need 4 MiB, twice the default.
    #[expect(unsafe_code, reason = "there is no other way to size that stack")]
    // SAFETY: no other thread exists yet.
    unsafe {
        std::env::set_var("RUST_MIN_STACK", (16 << 20).to_string());
    }
    // glibc keeps a heap for each thread, and what one has freed is of no use to the others. Pieces
    // are read on many threads, so the cache would take a quarter more memory than it is given.
    #[cfg(target_env = "gnu")]
    #[expect(unsafe_code, reason = "the allocator has no other interface")]
    // SAFETY: it takes two numbers, and no other thread exists yet.
    unsafe {
        nix::libc::mallopt(nix::libc::M_ARENA_MAX, 1);
    }
    seedhead::run()
}
