//! `make faults`

use std::{path::Path, process::ExitCode};

#[tokio::main]
async fn main() -> anyhow::Result<ExitCode> {
    let arguments: Vec<String> = std::env::args().collect();
    let [_, outboxd, seed, rounds] = &arguments[..] else { anyhow::bail!("usage: faults PATH-OF-OUTBOXD SEED ROUNDS") };
    let report = harness::faults::run(Path::new(outboxd), seed.parse()?, rounds.parse()?).await;
    println!("\n{report}");
    Ok(if report.is_sound() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
