//! The objects of a run, the requests of each phase, and the answers that they must get.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::{Result, ensure};

use crate::args::{Args, Phase};
use crate::client::Client;

/// The most that S3 lists or deletes in one request.
const MOST_KEYS: u64 = 1000;
const PAGE_BYTES: usize = 4096;

/// Objects are numbered in the order in which they are first written.
pub struct Workload<'a> {
    args: &'a Args,
    /// Random by default, so that no run reads another's objects.
    id: u64,
    /// Incompressible bytes that every body starts from.
    pub noise: Vec<u8>,
    /// The objects below this were deleted by churn.
    oldest: AtomicU64,
    written: AtomicU64,
}

impl<'a> Workload<'a> {
    pub fn new(args: &'a Args) -> Self {
        let mut noise = vec![0; args.size as usize];
        rand::fill(&mut noise[..]);
        Self { args, id: args.id.unwrap_or_else(rand::random), noise, oldest: 0.into(), written: args.existing.into() }
    }

    /// Does a phase's operation number `turn`; `None` once the phase has no work left.
    pub fn step(&self, phase: Phase, turn: u64, client: &mut Client, body: &mut [u8]) -> Option<Result<()>> {
        let live = self.oldest.load(Relaxed)..self.written.load(Relaxed);
        let any = rand::random_range(live.start..live.end.max(live.start + 1));
        let nth_live = |n: u64| Some(live.start + n).filter(|n| live.contains(n));
        Some(match phase {
            Phase::Put if turn >= self.args.objects => return None,
            Phase::Put => self.put(client, self.args.existing + turn, body),
            Phase::Replace => self.put(client, any, body),
            Phase::Get => self.get(client, any),
            Phase::Head => self.on_object(client, "HEAD", any, &[]),
            Phase::List => self.list_first(client, live.end.saturating_sub(live.start)),
            Phase::Seek => self.list_after(client, any),
            Phase::Delete => self.on_object(client, "DELETE", nth_live(turn)?, &[]),
            Phase::BatchDelete => {
                let first = nth_live(turn * MOST_KEYS)?;
                self.delete_batch(client, first..live.end.min(first + MOST_KEYS))
            }
            Phase::Churn => match turn % 4 {
                1 => self.overwrite(client, any, body),
                3 => self.on_object(client, "DELETE", self.oldest.fetch_add(1, Relaxed), &[]),
                _ => self.put(client, self.written.fetch_add(1, Relaxed), body),
            },
        })
    }

    fn key(&self, n: u64) -> String {
        let folder = self.args.folders.map(|folders| format!("{:08x}/", n % folders)).unwrap_or_default();
        format!("{:x}/{folder}{:016x}", self.id, n.wrapping_mul(0x9e37_79b9_7f4a_7c15))
    }

    /// Every page of object `n` starts with this, so no two blocks are equal.
    fn stamp(&self, n: u64, page: usize) -> [u8; 8] {
        (self.id ^ (n << 24) ^ page as u64).to_le_bytes()
    }

    fn on_object(&self, client: &mut Client, method: &str, n: u64, body: &[u8]) -> Result<()> {
        send(client, method, &format!("/{}/{}", self.args.bucket, self.key(n)), "", body)
    }

    fn on_bucket<'c>(&self, client: &'c mut Client, method: &str, query: &str, body: &[u8]) -> Result<&'c str> {
        send(client, method, &format!("/{}", self.args.bucket), query, body)?;
        Ok(str::from_utf8(&client.body)?)
    }

    fn put(&self, client: &mut Client, n: u64, body: &mut [u8]) -> Result<()> {
        for (page, bytes) in body.chunks_mut(PAGE_BYTES).enumerate().filter(|(_, bytes)| bytes.len() >= 8) {
            bytes[..8].copy_from_slice(&self.stamp(n, page));
        }
        self.on_object(client, "PUT", n, body)?;
        self.written.fetch_max(n + 1, Relaxed);
        Ok(())
    }

    /// With new bytes after each stamp, so that the old body shares no block with the new one.
    fn overwrite(&self, client: &mut Client, n: u64, body: &mut [u8]) -> Result<()> {
        body.chunks_mut(PAGE_BYTES).filter_map(|page| page.get_mut(8..16)).for_each(rand::fill);
        self.put(client, n, body)
    }

    fn get(&self, client: &mut Client, n: u64) -> Result<()> {
        self.on_object(client, "GET", n, &[])?;
        let mut pages = client.body.chunks(PAGE_BYTES).enumerate().filter(|(_, bytes)| bytes.len() >= 8);
        let stamped = pages.all(|(page, bytes)| bytes[..8] == self.stamp(n, page));
        ensure!(stamped && client.body.len() == self.noise.len(), "wrong body for {}", self.key(n));
        Ok(())
    }

    /// How many keys the page has, and whether it is short because no more follow.
    fn list(&self, client: &mut Client, more_query: &str) -> Result<(u64, bool)> {
        let query = format!("list-type=2&max-keys={MOST_KEYS}&prefix={:x}%2F{more_query}", self.id);
        let page = self.on_bucket(client, "GET", &query, &[])?;
        let keys = page.matches("<Key>").count() as u64;
        Ok((keys, keys < MOST_KEYS && page.contains("<IsTruncated>false<")))
    }

    fn list_first(&self, client: &mut Client, live: u64) -> Result<()> {
        let (keys, _) = self.list(client, "")?;
        ensure!(keys == live.min(MOST_KEYS), "listed {keys} keys");
        Ok(())
    }

    fn list_after(&self, client: &mut Client, n: u64) -> Result<()> {
        let (keys, is_last) = self.list(client, &format!("&start-after={}", self.key(n).replace('/', "%2F")))?;
        ensure!(keys == MOST_KEYS || is_last, "listed {keys} keys, and more follow");
        Ok(())
    }

    fn delete_batch(&self, client: &mut Client, objects: Range<u64>) -> Result<()> {
        let entries: String = objects.map(|n| format!("<Object><Key>{}</Key></Object>", self.key(n))).collect();
        let document = format!("<Delete><Quiet>true</Quiet>{entries}</Delete>");
        let answer = self.on_bucket(client, "POST", "delete=", document.as_bytes())?;
        ensure!(!answer.contains("<Error>"), "{answer:.300}");
        Ok(())
    }
}

fn send(client: &mut Client, method: &str, path: &str, query: &str, body: &[u8]) -> Result<()> {
    let status = client.send(method, path, query, body)?;
    ensure!(status / 100 == 2, "{status}: {:.200}", String::from_utf8_lossy(&client.body));
    Ok(())
}
