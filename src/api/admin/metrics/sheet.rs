//! The values of one scrape, and their encoding for Prometheus.

use std::collections::BTreeMap;
use std::time::Duration;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet, prometheus_text};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;

use crate::meter::{BOUNDS, Reading};

pub use prometheus_text::CONTENT_TYPE;

type Labels = Vec<(&'static str, String)>;

#[derive(Debug)]
enum Sample {
    Number(f64),
    Histogram { seconds: f64, count: u64, buckets: Vec<(f64, u64)> },
}

#[derive(Debug)]
pub struct Family {
    kind: MetricType,
    help: &'static str,
    samples: Vec<(Labels, Sample)>,
}

/// Metrics by name, without `carport_` before it or a counter's `_total` after it.
#[derive(Debug, Default)]
pub struct Sheet(BTreeMap<&'static str, Family>);

impl Sheet {
    pub fn counter(&mut self, name: &'static str, help: &'static str) -> &mut Family {
        self.family(name, MetricType::Counter, help)
    }

    pub fn gauge(&mut self, name: &'static str, help: &'static str) -> &mut Family {
        self.family(name, MetricType::Gauge, help)
    }

    pub fn histogram(&mut self, name: &'static str, help: &'static str) -> &mut Family {
        self.family(name, MetricType::Histogram, help)
    }

    fn family(&mut self, name: &'static str, kind: MetricType, help: &'static str) -> &mut Family {
        self.0.entry(name).or_insert(Family { kind, help, samples: Vec::new() })
    }

    pub fn into_text(self) -> Result<String, std::fmt::Error> {
        let (mut registry, mut text) = (Registry::with_prefix("carport"), String::new());
        registry.register_collector(Box::new(self));
        prometheus_text::encode(&mut text, &registry).map(|()| text)
    }
}

impl Family {
    pub fn set(&mut self, labels: &[(&'static str, &str)], value: u64) -> &mut Self {
        self.push(labels, Sample::Number(value as f64))
    }

    pub fn set_seconds(&mut self, labels: &[(&'static str, &str)], time: Duration) -> &mut Self {
        self.push(labels, Sample::Number(time.as_secs_f64()))
    }

    pub fn set_times(&mut self, labels: &[(&'static str, &str)], Reading { counts, buckets }: &Reading) -> &mut Self {
        let bounds = BOUNDS.iter().map(|&micros| micros as f64 / 1e6);
        let buckets = bounds.zip(*buckets).collect();
        self.push(labels, Sample::Histogram { seconds: counts.seconds, count: counts.requests, buckets })
    }

    fn push(&mut self, labels: &[(&'static str, &str)], sample: Sample) -> &mut Self {
        self.samples.push((labels.iter().map(|&(name, value)| (name, value.into())).collect(), sample));
        self
    }
}

impl Collector for Sheet {
    fn encode(&self, mut encoder: DescriptorEncoder) -> std::fmt::Result {
        for (name, Family { kind, help, samples }) in &self.0 {
            let mut family = encoder.encode_descriptor(name, help, None, *kind)?;
            for (labels, sample) in samples {
                let mut series = family.encode_family(labels)?;
                match (sample, kind) {
                    (Sample::Number(value), MetricType::Counter) => {
                        series.encode_counter::<NoLabelSet, _, f64>(value, None)
                    }
                    (Sample::Number(value), _) => series.encode_gauge(value),
                    (Sample::Histogram { seconds, count, buckets }, _) => {
                        series.encode_histogram::<NoLabelSet>(*seconds, *count, buckets, None)
                    }
                }?;
            }
        }
        Ok(())
    }
}
