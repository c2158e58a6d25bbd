// Block buffers come and go on many threads, which fragments the system's allocator. Huge pages are off
// (see Cargo.toml): clearing them took a quarter of the CPU time of small requests.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    carport::main()
}
