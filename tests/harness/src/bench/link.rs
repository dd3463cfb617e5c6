//! Two real nodes, Noise included, over a stream held to 22 KB/s with 100 ms each way, in real time.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bayou::{Collection, Link, Node};
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, ReadHalf, WriteHalf};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use crate::report::Target::{AtLeast, AtMost};
use crate::workload::{Load, members};
use crate::{Bench, Result};

const BYTES_PER_SECOND: f64 = 22_000.0;
const DELAY: Duration = Duration::from_millis(100);
const PACKET_BYTES: usize = 244;
const CUT_EVERY: Duration = Duration::from_secs(5);
const LARGE_BYTES: usize = 2_000_000;

type Member = (Node, Collection);

/// One direction of the radio.
async fn carry(
    mut from: ReadHalf<DuplexStream>,
    mut to: WriteHalf<DuplexStream>,
    sent: Arc<AtomicU64>,
) {
    let (in_the_air, mut arriving) = futures::channel::mpsc::unbounded();
    let sending = async move {
        let (mut packet, mut free_at) = ([0; PACKET_BYTES], Instant::now());
        while let Ok(count @ 1..) = from.read(&mut packet).await {
            // A timer wakes up to a millisecond late, which must not slow the link down.
            free_at = free_at.max(Instant::now() - Duration::from_millis(2))
                + Duration::from_secs_f64(count as f64 / BYTES_PER_SECOND);
            sent.fetch_add(count as u64, Relaxed);
            drop(in_the_air.unbounded_send((free_at + DELAY, packet[..count].to_vec())));
            sleep_until(free_at).await;
        }
    };
    let receiving = async {
        while let Some((at, packet)) = futures::StreamExt::next(&mut arriving).await {
            sleep_until(at).await;
            drop(to.write_all(&packet).await);
        }
    };
    tokio::join!(sending, receiving);
}

/// Links two nodes, again after each `period`, until both see that they hold the same. Gives seconds and bytes.
async fn level(a: &Member, b: &Member, period: Duration) -> Result<(f64, f64)> {
    let (start, sent) = (Instant::now(), Arc::new(AtomicU64::new(0)));
    while !contact(a, b, period, &sent).await? {}
    Ok((start.elapsed().as_secs_f64(), sent.load(Relaxed) as f64))
}

/// Links two nodes for at most `period`, and says whether they came to hold the same.
async fn contact(a: &Member, b: &Member, period: Duration, sent: &Arc<AtomicU64>) -> Result<bool> {
    let is_level = async || {
        let both = [a.1.status().await?, b.1.status().await?];
        let agree = (both[0].csn, both[0].tentative) == (both[1].csn, both[1].tentative);
        Result::Ok(
            agree && both.iter().all(|status| status.peers.iter().any(|peer| peer.behind == 0)),
        )
    };
    let ((end_a, radio_a), (end_b, radio_b)) = (tokio::io::duplex(2048), tokio::io::duplex(2048));
    let ((from_a, to_a), (from_b, to_b)) = (tokio::io::split(radio_a), tokio::io::split(radio_b));
    let linked = async {
        tokio::join!(
            a.0.link(end_a, Link::dialed()),
            b.0.link(end_b, Link::accepted()),
            carry(from_a, to_b, sent.clone()),
            carry(from_b, to_a, sent.clone())
        )
    };
    let levelled = async {
        while !is_level().await? {
            sleep(Duration::from_millis(20)).await;
        }
        Result::Ok(())
    };
    tokio::select! {
            ended = linked => Err(format!("the link ended: {ended:?}").into()),
            done = timeout(period, levelled) => done.map_or(Ok(false), |done| done.map(|()| true)),
    }
}

/// How many of a backlog of writes are on the other node after one contact.
async fn writes_in_a_contact(bench: &Bench, are_committed: bool) -> Result<f64> {
    let dir = bench.dir()?;
    let [primary, first, second] = members(dir.path(), ["primary", "first", "second"]).await?;
    let sender = if are_committed { &primary } else { &first };
    Load::of(5000).write_to(&sender.1).await?;
    let before = second.1.status().await?;
    contact(sender, &second, Duration::from_secs(10), &Arc::default()).await?;
    let after = second.1.status().await?;
    Ok((after.csn + after.tentative - before.csn) as f64)
}

async fn large_transfer(bench: &Bench, is_snapshot: bool) -> Result<(f64, f64)> {
    let dir = bench.dir()?;
    let [primary, first, second] = members(dir.path(), ["primary", "first", "second"]).await?;
    let (sender, rows) = if is_snapshot { (&primary, 2000) } else { (&first, 1) };
    Load { value_bytes: LARGE_BYTES / rows, ..Load::of(rows as u64) }.write_to(&sender.1).await?;
    sender.1.compact(0).await?;
    level(sender, &second, CUT_EVERY).await
}

pub fn measure(bench: &mut Bench) -> Result<()> {
    tokio::runtime::Builder::new_current_thread().enable_time().build()?.block_on(async {
        let dir = bench.dir()?;
        let [_, first, second] = members(dir.path(), ["primary", "first", "second"]).await?;
        let (seconds, bytes) = level(&first, &second, Duration::from_secs(60)).await?;
        bench.report.limit("At 22 KB/s and 100 ms: nothing new, handshake included", (seconds, " s"), AtMost(1.5));
        bench.report.limit("The same, both ways", (bytes / 1e3, " kB"), AtMost(4.0));
        Load::of(1000).write_to(&first.1).await?;
        bench.report.limit("At 22 KB/s: 1,000 writes of 100 bytes", (level(&first, &second, Duration::from_secs(60)).await?.0, " s"), AtMost(7.0));
        for (kind, are_committed) in [("tentative", false), ("committed", true)] {
            let title = format!("At 22 KB/s: {kind} writes that a ten-second contact carries");
            bench.report.limit(&title, (writes_in_a_contact(bench, are_committed).await?, ""), AtLeast(2800.0));
        }
        let (snapshot, write) = tokio::join!(large_transfer(bench, true), large_transfer(bench, false));
        for (what, (seconds, bytes)) in [("snapshot", snapshot?), ("write", write?)] {
            let title = format!("At 22 KB/s, cut every 5 s: sent for a 2 MB {what} of random letters, in {seconds:.0} s");
            bench.report.ratio(&title, (bytes / 1e6, " MB"), ("its size", Some(LARGE_BYTES as f64 / 1e6)), AtMost(1.3));
        }
        Ok(())
    })
}
