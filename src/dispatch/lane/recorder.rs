//! Records a lane's report in the database. A report that the database refuses is split in halves until the result at
//! fault is isolated, so that the other results are still recorded.

use std::sync::atomic::{AtomicU64, Ordering};

use crate::{
    runtime::retrier::Retrier,
    store::{
        self, Database,
        queue::{LaneId, Report},
    },
};

static NEXT_SERIAL: AtomicU64 = AtomicU64::new(1);

pub struct Recorder {
    pub database: Database,
    pub lane: LaneId,
    pub fence: i64,
}

/// Results that the database refuses even one at a time and with their reply and error text removed.
pub struct Refused {
    pub results: Report,
    pub why: String,
}

pub struct LeaseLost;

impl Recorder {
    /// Records the report, retrying for as long as the database is unavailable. Returns any results that it refuses.
    pub async fn record(&self, mut report: Report) -> Result<Option<Refused>, LeaseLost> {
        if self.write(&mut report).await?.is_none() {
            return Ok(None);
        }
        let results = report.take_results();
        let mut retrier = Retrier::new("record how a subscription is doing");
        while let Some(error) = self.write(&mut report).await? {
            report.drop_text();
            retrier.wait_after(error).await;
        }

        let (mut parts, mut refused) = (vec![results], None::<Refused>);
        while let Some(mut part) = parts.pop() {
            (part.lane, part.failed_in_a_row) = (report.lane.clone(), report.failed_in_a_row);
            let Some(error) = self.write(&mut part).await? else { continue };
            if part.deliveries().count() > 1 {
                let later = part.split_off_half();
                parts.extend([later, part]);
            } else if part.drop_text() {
                parts.push(part);
            } else if let Some(delivery) = part.deliveries().next() {
                let why = format!("the result of delivery {delivery} cannot be recorded: {error}");
                refused.get_or_insert(Refused { results: Report::default(), why }).results.add_results(&mut part);
            }
        }
        Ok(refused)
    }

    /// Writes the report, retrying until the database answers. Returns the error if the database refuses the report
    /// because of its contents.
    async fn write(&self, report: &mut Report) -> Result<Option<store::Error>, LeaseLost> {
        report.serial = NEXT_SERIAL.fetch_add(1, Ordering::Relaxed);
        let mut retrier = Retrier::new("record deliveries");
        loop {
            match async { self.database.connect().await?.record(&self.lane, self.fence, report).await }.await {
                Ok(true) => return Ok(None),
                Ok(false) | Err(store::Error::EpochEnded) => return Err(LeaseLost),
                Err(error) if error.is_about_a_row() => return Ok(Some(error)),
                Err(error) => retrier.wait_after(error).await,
            }
        }
    }
}
