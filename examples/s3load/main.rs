//! Runs PUT, GET, HEAD, LIST and DELETE phases against S3 endpoints on loopback
//! and prints one JSON line for each.
#![expect(clippy::disallowed_methods, reason = "it measures the real machine")]

mod client;

use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::{Parser, ValueEnum};
use client::{Client, Credentials};

#[derive(Parser)]
struct Args {
    /// Loopback addresses; connections are spread over them
    #[arg(long, value_delimiter = ',', required = true)]
    endpoints: Vec<SocketAddr>,
    /// An existing bucket
    #[arg(long)]
    bucket: String,
    /// Object size in bytes
    #[arg(long, default_value_t = 1024, value_parser = clap::value_parser!(u64).range(16..))]
    size: u64,
    #[arg(long, default_value_t = 32)]
    connections: usize,
    /// Longest time for each phase
    #[arg(long, default_value_t = 5.0)]
    seconds: f64,
    /// Most objects that the PUT phase writes
    #[arg(long, default_value_t = 10_000_000)]
    objects: u64,
    /// Phases that follow PUT, which always runs first
    #[arg(long, value_delimiter = ',', default_value = "get")]
    then: Vec<Phase>,
    /// Server process ids, for CPU time per operation and peak memory
    #[arg(long, value_delimiter = ',')]
    pids: Vec<u32>,
    #[arg(long, env = "AWS_ACCESS_KEY_ID")]
    access_key: String,
    #[arg(long, env = "AWS_SECRET_ACCESS_KEY", hide_env_values = true)]
    secret_key: String,
    #[arg(long, env = "AWS_DEFAULT_REGION", default_value = "garage")]
    region: String,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Phase {
    Put,
    Get,
    Head,
    List,
    Delete,
}

struct Run {
    args: Args,
    /// Random, so that no run reads or deduplicates against another's objects.
    id: u64,
    /// Incompressible bytes that every body starts from.
    noise: Vec<u8>,
    written: AtomicU64,
}

impl Run {
    fn path(&self, n: u64) -> String {
        format!("/{}/{:x}/{:016x}", self.args.bucket, self.id, n.wrapping_mul(0x9e37_79b9_7f4a_7c15))
    }

    /// Every 4 KiB page of object `n` starts with this, so no two blocks are equal.
    fn stamp(&self, n: u64, page: usize) -> [u8; 8] {
        (self.id ^ (n << 24) ^ page as u64).to_le_bytes()
    }

    /// Does one operation and checks its answer; `None` once the phase has no work left.
    fn step(&self, phase: Phase, client: &mut Client, body: &mut [u8], next: &AtomicU64) -> Option<Result<()>> {
        let written = self.written.load(Relaxed);
        let n = match phase {
            Phase::Put => Some(next.fetch_add(1, Relaxed)).filter(|&n| n < self.args.objects)?,
            Phase::Delete => Some(next.fetch_add(1, Relaxed)).filter(|&n| n < written)?,
            _ => rand::random_range(0..written.max(1)),
        };
        Some(self.operate(phase, n, client, body))
    }

    fn operate(&self, phase: Phase, n: u64, client: &mut Client, body: &mut [u8]) -> Result<()> {
        let path = self.path(n);
        let status = match phase {
            Phase::Put => {
                for (page, bytes) in body.chunks_mut(4096).enumerate().filter(|(_, b)| b.len() >= 8) {
                    bytes[..8].copy_from_slice(&self.stamp(n, page));
                }
                client.send("PUT", &path, "", body)?
            }
            Phase::Get => client.send("GET", &path, "", &[])?,
            Phase::Head => client.send("HEAD", &path, "", &[])?,
            Phase::Delete => client.send("DELETE", &path, "", &[])?,
            Phase::List => {
                let query = format!("list-type=2&max-keys=1000&prefix={:x}%2F", self.id);
                client.send("GET", &format!("/{}", self.args.bucket), &query, &[])?
            }
        };
        ensure!(status / 100 == 2, "{status}: {:.200}", String::from_utf8_lossy(&client.body));
        match phase {
            Phase::Put => drop(self.written.fetch_max(n + 1, Relaxed)),
            Phase::Get => {
                let mut pages = client.body.chunks(4096).enumerate().filter(|(_, b)| b.len() >= 8);
                let stamped = pages.all(|(page, bytes)| bytes[..8] == self.stamp(n, page));
                ensure!(stamped && client.body.len() == body.len(), "wrong body for {path}");
            }
            Phase::List => {
                let keys = str::from_utf8(&client.body)?.matches("<Key>").count() as u64;
                ensure!(keys == self.written.load(Relaxed).min(1000), "listed {keys} keys");
            }
            Phase::Head | Phase::Delete => {}
        }
        Ok(())
    }

    /// One connection's latencies and error count.
    fn drive(&self, phase: Phase, connection: usize, next: &AtomicU64, until: Instant) -> (Vec<Duration>, u64) {
        let Args { endpoints, access_key, secret_key, region, .. } = &self.args;
        let credentials =
            Credentials { access_key: access_key.clone(), secret_key: secret_key.clone(), region: region.clone() };
        let mut client = Client::new(endpoints[connection % endpoints.len()], credentials);
        let mut body = self.noise.clone();
        let (mut latencies, mut errors) = (Vec::new(), 0);
        while Instant::now() < until {
            let start = Instant::now();
            match self.step(phase, &mut client, &mut body, next) {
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
        let Args { pids, size, connections, seconds, .. } = &self.args;
        let (next, cpu_before, start) = (&AtomicU64::new(0), cpu_seconds(pids)?, Instant::now());
        let until = start + Duration::from_secs_f64(*seconds);
        let results: Vec<_> = std::thread::scope(|scope| {
            let threads: Vec<_> =
                (0..*connections).map(|c| scope.spawn(move || self.drive(phase, c, next, until))).collect();
            threads.into_iter().map(|thread| thread.join().expect("a connection panicked")).collect()
        });
        let (elapsed, cpu) = (start.elapsed().as_secs_f64(), cpu_seconds(pids)? - cpu_before);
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

/// User and system time of all the processes, which Linux counts in hundredths of a second.
fn cpu_seconds(pids: &[u32]) -> Result<f64> {
    pids.iter().try_fold(0.0, |sum, pid| {
        let stat = std::fs::read_to_string(format!("/proc/{pid}/stat"))?;
        let fields: Vec<_> = stat.rsplit(')').next().unwrap_or_default().split_whitespace().collect();
        Ok(sum + (fields[11].parse::<f64>()? + fields[12].parse::<f64>()?) / 100.0)
    })
}

/// The highest resident size that any one of the processes has reached.
fn peak_mib(pids: &[u32]) -> Result<u64> {
    pids.iter().try_fold(0, |peak: u64, pid| {
        let status = std::fs::read_to_string(format!("/proc/{pid}/status"))?;
        let kib = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap_or("0");
        Ok(peak.max(kib.trim_end_matches("kB").trim().parse::<u64>()? / 1024))
    })
}

fn main() -> Result<()> {
    let args = Args::parse();
    ensure!(args.endpoints.iter().all(|addr| addr.ip().is_loopback()), "endpoints must be on loopback");
    let mut noise = vec![0; args.size as usize];
    rand::fill(&mut noise[..]);
    let run = Run { args, id: rand::random(), noise, written: AtomicU64::new(0) };
    let mut errors = run.measure(Phase::Put)?;
    for &phase in &run.args.then {
        errors += run.measure(phase)?;
    }
    ensure!(errors == 0, "{errors} operations failed");
    Ok(())
}
