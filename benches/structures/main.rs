//! What each step of a request costs: `cargo bench --bench structures`. See `docs/performance.md`.

mod codecs;
mod shared;
mod stopwatch;

fn main() -> anyhow::Result<()> {
    println!("| Step | ns on one thread | Rate on two threads |\n|---|---|---|");
    shared::run()?;
    codecs::run()
}
