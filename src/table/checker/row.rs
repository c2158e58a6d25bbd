//! Real registers, named by number, so that a state is a few bytes to copy, hash and sort.

use std::collections::HashMap;
use std::sync::LazyLock;

use parking_lot::Mutex;

use super::history::Value;
use crate::crdt::{Crdt, Register};

/// The default is a missing row.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Row(u16);

#[derive(Default)]
struct Known {
    registers: Vec<&'static Register<Value>>,
    rows: HashMap<&'static Register<Value>, Row>,
    merges: Vec<Vec<Option<Row>>>,
}

impl Known {
    fn row(&mut self, register: Register<Value>) -> Row {
        self.rows.get(&register).copied().unwrap_or_else(|| {
            let (row, register) = (Row(self.registers.len().try_into().unwrap()), &*Box::leak(Box::new(register)));
            self.registers.push(register);
            self.merges.push(Vec::new());
            self.rows.insert(register, row);
            row
        })
    }
}

static KNOWN: LazyLock<Mutex<Known>> = LazyLock::new(|| {
    let mut known = Known::default();
    known.row(Register::default());
    Mutex::new(known)
});

impl Row {
    pub const MISSING: Row = Row(0);

    pub fn of(register: Register<Value>) -> Self {
        KNOWN.lock().row(register)
    }

    pub fn get(self) -> &'static Register<Value> {
        KNOWN.lock().registers[self.0 as usize]
    }

    pub fn merged(self, other: Row) -> Row {
        let (known, ours, theirs) = (&mut *KNOWN.lock(), self.0 as usize, other.0 as usize);
        if let Some(&Some(merged)) = known.merges[ours].get(theirs) {
            return merged;
        }
        let mut register = known.registers[ours].clone();
        register.merge(known.registers[theirs].clone());
        let (merged, merges) = (known.row(register), &mut known.merges[ours]);
        merges.resize(merges.len().max(theirs + 1), None);
        merges[theirs] = Some(merged);
        merged
    }
}

impl std::fmt::Debug for Row {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.get().fmt(f)
    }
}
