//! One node by itself, beside raw redb and SQLite on the same disk.

use std::hint::black_box;

use bayou::{Collection, Row, Write};

use serde_json::json;

use crate::child::Child;
use crate::raw::{Redb, sqlite};
use crate::report::Target::{self, AtLeast, AtMost};
use crate::workload::{Load, TABLE, VALUE_BYTES, key, letters, median, members, time, time_each};
use crate::{Bench, Result};

const ROWS: u64 = 100_000;

pub async fn put_each(collection: &Collection, numbers: std::ops::Range<u64>) -> Result<()> {
    let mut random = fastrand::Rng::with_seed(numbers.start);
    for number in numbers {
        collection.put(TABLE, &key(number), &letters(&mut random, VALUE_BYTES)).await?;
    }
    Ok(())
}

pub async fn writes(bench: &mut Bench) -> Result<()> {
    const EACH: u64 = 256;
    const WRITERS: u64 = 64;
    let dir = bench.dir()?;
    let [(_, primary), (_, replica)] = members(dir.path(), ["primary", "replica"]).await?;
    let (mut redb, mut quick) =
        (Redb::create(&dir.path().join("redb"))?, Redb::create(&dir.path().join("quick"))?);
    let (sqlite, mut random) = (sqlite(&dir.path().join("sqlite"))?, fastrand::Rng::with_seed(1));
    let mut rates: [Vec<f64>; 7] = Default::default();
    // In turns, since a disk's speed drifts.
    for round in 0..9 {
        let numbers = round * EACH..(round + 1) * EACH;
        let mut rate =
            |index: usize, count: u64, seconds: f64| rates[index].push(count as f64 / seconds);
        rate(
            0,
            EACH,
            time(|| numbers.clone().try_for_each(|number| redb.put(number..number + 1, false)))?,
        );
        rate(
            1,
            EACH,
            time(|| numbers.clone().try_for_each(|number| quick.put(number..number + 1, true)))?,
        );
        let mut insert = sqlite.prepare_cached("INSERT INTO t VALUES (?, ?)")?;
        rate(
            2,
            EACH,
            time(|| {
                numbers.clone().try_for_each(|number| {
                    Ok(insert
                        .execute((key(number), letters(&mut random, VALUE_BYTES).v))
                        .map(drop)?)
                })
            })?,
        );
        for (index, collection) in [&replica, &primary].into_iter().enumerate() {
            let start = std::time::Instant::now();
            put_each(collection, numbers.clone()).await?;
            rate(3 + index, EACH, start.elapsed().as_secs_f64());
            let (start, first) =
                (std::time::Instant::now(), |writer| ROWS + (round * WRITERS + writer) * EACH);
            futures::future::try_join_all(
                (0..WRITERS)
                    .map(|writer| put_each(collection, first(writer)..first(writer) + EACH / 4)),
            )
            .await?;
            rate(5 + index, WRITERS * EACH / 4, start.elapsed().as_secs_f64());
        }
    }
    let [redb, quick, sqlite, one_on_replica, one_on_primary, many_on_replica, many_on_primary] =
        rates.map(median);
    for (place, one, many) in [
        ("a replica", one_on_replica, many_on_replica),
        ("the primary", one_on_primary, many_on_primary),
    ] {
        bench.report.ratio(
            &format!("Durable writes on {place}, one writer"),
            (one, "/s"),
            ("raw redb", Some(redb)),
            AtLeast(0.7),
        );
        bench.report.ratio(
            &format!("Durable writes on {place}, 64 writers"),
            (many, "/s"),
            ("SQLite", Some(sqlite)),
            AtLeast(5.0),
        );
    }
    bench.report.ratio(
        "Raw redb with quick repair, the mode of Bayou's checkpoints",
        (quick, "/s"),
        ("without", Some(redb)),
        Target::None,
    );
    Ok(())
}

pub async fn reads(bench: &mut Bench) -> Result<()> {
    const GROUPS: u64 = ROWS / 100;
    let dir = bench.dir()?;
    let [(_, collection)] = members(dir.path(), ["primary"]).await?;
    let (mut redb, sqlite, mut random) = (
        Redb::create(&dir.path().join("redb"))?,
        sqlite(&dir.path().join("sqlite"))?,
        fastrand::Rng::with_seed(1),
    );
    let rows: Vec<_> = (0..ROWS)
        .map(|number| {
            (key(number), json!({"g": number % GROUPS, "v": letters(&mut random, VALUE_BYTES).v}))
        })
        .collect();
    collection
        .write_all(
            &rows.iter().map(|(key, row)| Write::new().put(TABLE, key, row)).collect::<Vec<_>>(),
        )
        .await?;
    collection.add_index(TABLE, &["g"]).await?;
    redb.put(0..ROWS, false)?;
    sqlite.execute_batch("BEGIN; CREATE INDEX g ON t (row ->> 'g')")?;
    rows.iter().try_for_each(|(key, row)| {
        sqlite.execute("INSERT INTO t VALUES (?, ?)", (key, row.to_string())).map(drop)
    })?;
    sqlite.execute_batch("COMMIT; PRAGMA wal_checkpoint(TRUNCATE)")?;

    let any_key = |number: u64| rows[(number * 7919 % ROWS) as usize].0.as_str();
    let raw = time_each(ROWS, |number| redb.get(any_key(number)).map(|row| drop(black_box(row))))?;
    let own = time_each(ROWS, |number| {
        Ok(collection
            .get::<crate::workload::Letters>(TABLE, any_key(number))?
            .map(|row| drop(black_box(row)))
            .ok_or("no row")?)
    })?;
    bench.report.ratio(
        "Point read, parsed into a struct",
        (own * 1e6, " µs"),
        ("raw redb", Some(raw * 1e6)),
        AtMost(2.0),
    );

    let hundred =
        |count: usize| if count == 100 { Ok(()) } else { Err(format!("{count} rows").into()) };
    let mut select = sqlite.prepare("SELECT key, row FROM t WHERE row ->> 'g' = ? ORDER BY key")?;
    let raw = time_each(GROUPS, |number| {
        let found =
            select.query_map([(number % GROUPS) as i64], |row| Ok((row.get(0)?, row.get(1)?)))?;
        hundred(black_box(found.collect::<rusqlite::Result<Vec<(String, String)>>>()?).len())
    })?;
    let own = time_each(GROUPS, |number| {
        let mut found: Vec<Row> = Vec::new();
        collection.query_each("SELECT * FROM t WHERE g = ?", number % GROUPS, |row| {
            found.push(row);
            Ok(())
        })?;
        hundred(black_box(found).len())
    })?;
    bench.report.ratio(
        "Indexed query for 100 of 100,000 rows, as JSON text",
        (own * 1e6, " µs"),
        ("SQLite", Some(raw * 1e6)),
        AtMost(2.0),
    );
    Ok(())
}

/// What a phone cares about.
pub async fn embedded(bench: &mut Bench) -> Result<()> {
    let dir = bench.dir()?;
    let [(node, collection)] = members(dir.path(), ["phone"]).await?;
    Load::of(10_000).write_to(&collection).await?;
    let mut slowest: f64 = 0.0;
    for (_, source) in bayou_core::testing::HOSTILE {
        if collection.add_procedure("hostile", source).await.is_ok() {
            let mut runs = Vec::new();
            for _ in 0..3 {
                let start = std::time::Instant::now();
                collection.write(Write::new().merge("hostile", &())).await?;
                runs.push(start.elapsed().as_secs_f64());
            }
            slowest = slowest.max(median(runs));
        }
    }
    let title = format!(
        "The slowest of {} hostile merge procedures holds the writer",
        bayou_core::testing::HOSTILE.len()
    );
    bench.report.limit(&title, (slowest * 1e3, " ms"), AtMost(50.0));
    node.close();

    let mut phone = Child::start("phone", &dir.path().join("phone"), "")?;
    bench.report.limit(
        "Open to first row with 10,000 rows",
        (phone.number()? * 1e3, " ms"),
        AtMost(50.0),
    );
    phone.line()?;
    bench.report.limit(
        "Resident when idle and listening, with 10,000 rows all read once",
        (phone.memory("VmRSS")?, " MB"),
        AtMost(20.0),
    );
    phone.stop()
}
