//! Object lock: what protects a version, and which changes to that are allowed. Pure.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Error, Result};
use crate::env::Time;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum LockMode {
    Governance,
    Compliance,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Retention {
    pub mode: LockMode,
    pub until: Time,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Period {
    Days(u32),
    Years(u32),
}

/// A bucket that has this keeps it, and keeps versioning enabled, for good.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct BucketLock {
    /// For new versions that bring no retention of their own.
    pub default: Option<(LockMode, Period)>,
}

impl BucketLock {
    pub(super) fn default_retention(self, now: Time) -> Option<Retention> {
        let (mode, period) = self.default?;
        let days = match period {
            Period::Days(days) => u64::from(days),
            // Rounded up, so that no leap day makes it shorter than the calendar's.
            Period::Years(years) => u64::from(years) * 365 + u64::from(years).div_ceil(4),
        };
        Some(Retention { mode, until: now + Duration::from_secs(days * 86_400) })
    }
}

/// Whether the caller asked to override governance retention, and has the right to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Governance {
    Enforce,
    Bypass,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Protection {
    pub retention: Option<Retention>,
    /// `None` until it is first set.
    pub legal_hold: Option<bool>,
}

impl Protection {
    fn binding_retention(self, now: Time, governance: Governance) -> Option<Retention> {
        let binds = |mode| mode == LockMode::Compliance || governance == Governance::Enforce;
        self.retention.filter(|retention| retention.until > now && binds(retention.mode))
    }

    pub(super) fn check_removal(self, now: Time, governance: Governance) -> Result<()> {
        if self.legal_hold == Some(true) {
            return Err(Error::Locked("it is under a legal hold"));
        }
        self.binding_retention(now, governance).map_or(Ok(()), |_| Err(Error::Locked("it is under retention")))
    }

    pub(super) fn check_change(self, new: Protection, now: Time, governance: Governance) -> Result<()> {
        match (self.binding_retention(now, governance), new.retention) {
            (None, _) => Ok(()),
            (Some(old), Some(new)) if new.mode == old.mode && new.until >= old.until => Ok(()),
            _ => Err(Error::Locked("its retention can only be extended")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Governance::*;
    use super::LockMode::{self, Compliance};
    use super::*;

    const NOW: Time = Time(100);

    fn retained(mode: LockMode, until: u64) -> Protection {
        Protection { retention: Some(Retention { mode, until: Time(until) }), legal_hold: None }
    }

    #[test]
    fn compliance_retention_yields_only_to_time() {
        let locked = retained(Compliance, 200);
        for weaker in [retained(Compliance, 199), retained(LockMode::Governance, 300), Protection::default()] {
            assert!(locked.check_change(weaker, NOW, Bypass).is_err());
            assert!(locked.check_change(weaker, Time(200), Enforce).is_ok());
        }
        assert!(locked.check_change(retained(Compliance, 201), NOW, Enforce).is_ok());
        assert!(locked.check_removal(NOW, Bypass).is_err());
        assert!(locked.check_removal(Time(200), Enforce).is_ok());
    }

    #[test]
    fn governance_retention_yields_to_a_bypass_but_a_legal_hold_does_not() {
        let locked = retained(LockMode::Governance, 200);
        assert!(locked.check_removal(NOW, Enforce).is_err());
        assert!(locked.check_change(retained(Compliance, 200), NOW, Enforce).is_err());
        assert!(locked.check_removal(NOW, Bypass).is_ok());
        assert!(Protection { legal_hold: Some(true), ..locked }.check_removal(Time(999), Bypass).is_err());
    }
}
