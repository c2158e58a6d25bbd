//! Bugs that the simulation switches on, one at a time, to show that it would catch them.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bug {
    NoWriteBack,
    WriteBackToReadVersionOnly,
    NoAckFence,
    NoSyncAckFence,
    ReadVersionAdvancedByOneReplica,
    AcceptorLeftOutOfSync,
    ConditionalWriteWithoutPaxos,
    /// Planted in the simulated disk.
    #[cfg(test)]
    AckBeforeSync,
    ReleaseOnOneReplicasWord,
    PurgeEarly,
}

#[cfg(test)]
thread_local! {
    pub static PLANTED: std::cell::Cell<Option<Bug>> = const { std::cell::Cell::new(None) };
}

impl Bug {
    #[cfg(test)]
    pub fn is_planted(self) -> bool {
        PLANTED.get() == Some(self)
    }

    /// Outside tests the compiler removes every planted bug.
    #[cfg(not(test))]
    pub const fn is_planted(self) -> bool {
        false
    }
}
