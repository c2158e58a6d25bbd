//! Runs phases of PUT, GET, HEAD, LIST and DELETE against S3 endpoints on loopback
//! and prints one JSON line for each.
#![expect(clippy::disallowed_methods, reason = "it measures the real machine")]

mod args;
mod client;
mod servers;
mod workload;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{io, thread};

use anyhow::{Result, ensure};
use args::{Args, Phase};
use clap::Parser;
use client::{Client, Credentials};
use servers::{cpu_seconds, peak_mib};
use workload::Workload;

static INPUT_ENDED: AtomicBool = AtomicBool::new(false);

struct Run<'a> {
    args: &'a Args,
    workload: Workload<'a>,
}

impl Run<'_> {
    /// One connection's latencies and error count.
    fn drive(
        &self,
        phase: Phase,
        connection: u32,
        mut body: Vec<u8>,
        turns: &AtomicU64,
        began: Instant,
    ) -> (Vec<Duration>, u64) {
        let Args { endpoints, access_key, secret_key, region, connections, rate, seconds, .. } = self.args;
        let credentials =
            Credentials { access_key: access_key.clone(), secret_key: secret_key.clone(), region: region.clone() };
        let mut client = Client::new(endpoints[connection as usize % endpoints.len()], credentials);
        let (mut latencies, mut errors) = (Vec::new(), 0);
        for slot in (u64::from(connection)..).step_by(*connections as usize) {
            let due = rate.map(|rate| began + Duration::from_secs(slot) / rate.get());
            let start = due.map_or_else(Instant::now, wait_for);
            if began.elapsed().as_secs_f64() >= *seconds || INPUT_ENDED.load(Relaxed) {
                break;
            }
            match self.workload.step(phase, turns.fetch_add(1, Relaxed), &mut client, &mut body) {
                None => break,
                Some(Ok(())) => latencies.push(start.elapsed()),
                Some(Err(error)) => {
                    if errors == 0 {
                        eprintln!("{phase:?}: {error:#}");
                    }
                    errors += 1;
                }
            }
        }
        (latencies, errors)
    }

    /// Prints the phase's figures and returns its error count.
    fn measure(&self, phase: Phase) -> Result<u64> {
        let Args { pids, size, connections, .. } = self.args;
        // Made first, or with many large bodies the last connections would start when the phase is over.
        let bodies = vec![self.workload.noise.clone(); *connections as usize];
        let (turns, cpu_before, began) = (&AtomicU64::new(0), cpu_seconds(pids)?, Instant::now());
        let results: Vec<_> = thread::scope(|scope| {
            let start = |(body, c)| scope.spawn(move || self.drive(phase, c, body, turns, began));
            let threads: Vec<_> = bodies.into_iter().zip(0..).map(start).collect();
            threads.into_iter().map(|thread| thread.join().expect("a connection panicked")).collect()
        });
        let (elapsed, cpu) = (began.elapsed().as_secs_f64(), cpu_seconds(pids)? - cpu_before);
        let errors = results.iter().map(|(_, errors)| errors).sum();
        let mut latencies: Vec<_> = results.into_iter().flat_map(|(latencies, _)| latencies).collect();
        ensure!(!latencies.is_empty(), "no {phase:?} succeeded");
        latencies.sort();
        let ops = latencies.len() as f64;
        let ms = |quantile: f64| latencies[((ops - 1.0) * quantile) as usize].as_secs_f64() * 1e3;
        println!(
            r#"{{"phase":"{phase:?}","size":{size},"ops":{ops},"ops_per_s":{:.1},"p50_ms":{:.2},"p99_ms":{:.2},"errors":{errors},"server_cpu_us_per_op":{:.0},"server_peak_mib":{}}}"#,
            ops / elapsed,
            ms(0.5),
            ms(0.99),
            cpu * 1e6 / ops,
            peak_mib(pids)?,
        );
        Ok(errors)
    }
}

/// Returns the time from which a paced operation counts. One that a slow answer has held up counts from when it
/// was due, or a stall would show in only one operation of each connection.
fn wait_for(due: Instant) -> Instant {
    let Some(early) = due.checked_duration_since(Instant::now()) else { return due };
    thread::sleep(early);
    Instant::now()
}

fn main() -> Result<()> {
    let args = &Args::parse();
    ensure!(args.endpoints.iter().all(|addr| addr.ip().is_loopback()), "endpoints must be on loopback");
    if args.until_eof {
        thread::spawn(|| {
            io::copy(&mut io::stdin(), &mut io::sink()).ok();
            INPUT_ENDED.store(true, Relaxed);
        });
    }
    let run = Run { args, workload: Workload::new(args) };
    let errors = args.phases().into_iter().map(|phase| run.measure(phase)).sum::<Result<u64>>()?;
    ensure!(errors == 0, "{errors} operations failed");
    Ok(())
}
