//! The numbers of all RPC methods.

/// A number stands for one version of one request and its reply. A change to either takes a new
/// number, and a node answers a number that it does not know with `Fault::TooNew`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u16)]
pub enum Method {
    Peers = 1,

    LayoutExchange = 10,
    LayoutDigest = 11,
    LayoutClaim = 12,
    LayoutDeclaration = 15,

    TableRead = 20,
    TableWrite = 21,
    TableScan = 22,
    TablePurge = 23,
    TableTree = 24,
    TableDigests = 25,
    TableHint = 26,
    TableTotals = 27,

    BlockPut = 30,
    BlockGet = 31,
    BlockPin = 32,
    BlockSuspect = 33,
    BlockHolding = 34,

    RepairStart = 40,
    RepairReport = 41,
    RepairLateness = 42,
    Snapshot = 48,

    BucketUsage = 45,

    Admin = 50,
    NodeStatus = 51,
    NodeActivity = 55,
}
