//! Checks linearizability as a run unfolds, by keeping every order that is still possible.

/// Writer `n` writes the value `n`.
pub type Value = u8;

pub const WRITERS: usize = 3;
/// The writers before this one are conditional.
pub const PLAIN: usize = 2;
/// What the key held before the run.
pub const OLD: Value = 9;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Effect {
    Written,
    /// The condition was false: 412.
    Refused,
    /// None so far. As an answer, 409.
    Nothing,
}

/// What the writers ask for.
#[derive(Clone, Copy, Debug)]
pub struct Requests {
    /// Each conditional writer needs the key to hold this.
    pub expected: Option<Value>,
    /// What the plain writer stores.
    pub plain: Option<Value>,
}

/// Where one order of the operations so far has led.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Order {
    value: Option<Value>,
    effects: [Effect; WRITERS],
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct History {
    /// A writer that never gets an answer stays pending.
    pending: [bool; WRITERS],
    orders: Vec<Order>,
}

impl History {
    pub fn new(value: Option<Value>) -> Self {
        Self { pending: [false; WRITERS], orders: vec![Order { value, effects: [Effect::Nothing; WRITERS] }] }
    }

    pub fn begin(&mut self, writer: usize, requests: Requests) {
        self.pending[writer] = true;
        self.extend(requests);
    }

    pub fn answer(&mut self, writer: usize, effect: Effect) {
        self.pending[writer] = false;
        self.orders.retain(|order| order.effects[writer] == effect);
    }

    /// A read begins and returns `value` at this moment.
    pub fn read(&mut self, value: Option<Value>, requests: Requests) {
        self.orders.retain(|order| order.value == value);
        self.extend(requests);
    }

    pub fn allows(&self, value: Option<Value>) -> bool {
        self.orders.iter().any(|order| order.value == value)
    }

    /// Any pending operation may take effect next.
    fn extend(&mut self, Requests { expected, plain }: Requests) {
        let mut next = 0;
        while let Some(&order) = self.orders.get(next) {
            next += 1;
            for writer in (0..WRITERS).filter(|&at| self.pending[at] && order.effects[at] == Effect::Nothing) {
                let mut later = order;
                (later.value, later.effects[writer]) = match writer {
                    PLAIN => (plain, Effect::Written),
                    _ if order.value == expected => (Some(writer as Value), Effect::Written),
                    _ => (order.value, Effect::Refused),
                };
                if !self.orders.contains(&later) {
                    self.orders.push(later);
                }
            }
        }
        self.orders.sort_unstable();
    }
}

#[test]
fn a_value_may_not_return_once_a_read_has_seen_it_deleted() {
    let requests = Requests { expected: None, plain: None };
    let mut history = History::new(None);
    history.begin(PLAIN, requests);
    history.begin(0, requests);
    history.answer(0, Effect::Written);
    history.read(Some(0), requests);
    assert!(history.allows(Some(0)) && history.allows(None) && !history.allows(Some(1)));
    history.read(None, requests);
    assert!(!history.allows(Some(0)));
}
