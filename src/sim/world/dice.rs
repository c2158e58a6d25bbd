//! The only source of chance in a run.

use std::cell::RefCell;
use std::ops::RangeInclusive;
use std::time::Duration;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{Rng, RngExt, SeedableRng};

pub struct Dice(RefCell<Xoshiro256PlusPlus>);

impl Dice {
    pub fn new(seed: u64) -> Self {
        Self(Xoshiro256PlusPlus::seed_from_u64(seed).into())
    }

    pub fn fill(&self, bytes: &mut [u8]) {
        self.0.borrow_mut().fill_bytes(bytes);
    }

    pub fn chance(&self, probability: f64) -> bool {
        probability > 0.0 && self.0.borrow_mut().random::<f64>() < probability
    }

    pub fn within(&self, range: RangeInclusive<usize>) -> usize {
        self.0.borrow_mut().random_range(range)
    }

    pub fn millis(&self, range: RangeInclusive<usize>) -> Duration {
        Duration::from_millis(self.within(range) as u64)
    }

    pub fn up_to(&self, longest: Duration) -> Duration {
        self.millis(0..=longest.as_millis() as usize)
    }

    pub fn pick<T: Clone>(&self, choices: &[T]) -> T {
        choices[self.within(0..=choices.len() - 1)].clone()
    }

    pub fn weighted<T: Clone>(&self, choices: &[(usize, T)]) -> T {
        let mut left = self.within(0..=choices.iter().map(|(weight, _)| weight).sum::<usize>() - 1);
        let mut is_chosen = |weight| left.checked_sub(weight).map(|rest| left = rest).is_none();
        choices.iter().find(|(weight, _)| is_chosen(*weight)).unwrap().1.clone()
    }

    pub fn shuffled<T>(&self, items: impl IntoIterator<Item = T>) -> Vec<T> {
        let mut items = Vec::from_iter(items);
        (1..items.len()).for_each(|index| items.swap(index, self.within(0..=index)));
        items
    }
}
