//! What the servers' processes have used, as Linux tells it.

use anyhow::Result;

/// User and system time of all the processes, which Linux counts in hundredths of a second.
pub fn cpu_seconds(pids: &[u32]) -> Result<f64> {
    pids.iter().try_fold(0.0, |sum, pid| {
        let stat = std::fs::read_to_string(format!("/proc/{pid}/stat"))?;
        let fields: Vec<_> = stat.rsplit(')').next().unwrap_or_default().split_whitespace().collect();
        Ok(sum + (fields[11].parse::<f64>()? + fields[12].parse::<f64>()?) / 100.0)
    })
}

/// The highest resident size that any one of the processes has reached.
pub fn peak_mib(pids: &[u32]) -> Result<u64> {
    pids.iter().try_fold(0, |peak: u64, pid| {
        let status = std::fs::read_to_string(format!("/proc/{pid}/status"))?;
        let kib = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap_or("0");
        Ok(peak.max(kib.trim_end_matches("kB").trim().parse::<u64>()? / 1024))
    })
}
