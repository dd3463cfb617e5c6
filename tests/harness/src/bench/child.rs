//! A node in a process of its own. It is this program again, told what to do and answering in lines.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{ChildStdout, Command, Stdio};
use std::time::{Instant, SystemTime};

use bayou::{Network, Row};
use futures::executor::block_on;

use crate::Result;
use crate::workload::{COLLECTION, Load, TABLE, key, listen};

pub const FLAG: &str = "--child";
/// What the C ABI uses.
const PHONE_CACHE_BYTES: usize = 4 << 20;

pub struct Child {
    process: std::process::Child,
    lines: std::io::Lines<BufReader<ChildStdout>>,
}

impl Child {
    pub fn start(role: &str, dir: &Path, argument: &str) -> Result<Self> {
        let mut command = Command::new(std::env::current_exe()?);
        let mut process = command
            .args([FLAG, role])
            .arg(dir)
            .arg(argument)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()?;
        Ok(Self {
            lines: BufReader::new(process.stdout.take().ok_or("no output")?).lines(),
            process,
        })
    }

    pub fn line(&mut self) -> Result<String> {
        Ok(self.lines.next().ok_or("the child ended early")??)
    }

    pub fn number(&mut self) -> Result<f64> {
        Ok(self.line()?.parse()?)
    }

    /// A line of `/proc/PID/status`, in megabytes.
    pub fn memory(&self, field: &str) -> Result<f64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.process.id()))?;
        let line = status.lines().find(|line| line.starts_with(field)).ok_or("no such field")?;
        Ok(line.split_whitespace().nth(1).ok_or("no figure")?.parse::<f64>()? * 1024.0 / 1e6)
    }

    /// Has the node close cleanly. Dropping a child kills it instead.
    pub fn stop(mut self) -> Result<()> {
        drop(self.process.stdin.take());
        self.process.wait().map(drop).map_err(Into::into)
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}

pub fn now_us() -> f64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64() * 1e6
}

pub fn run(args: &[String]) -> Result<()> {
    let [role, dir, argument] = args else {
        return Err("a child takes a role, a directory and an argument".into());
    };
    let start = Instant::now();
    let options = crate::workload::options_of(Path::new(dir)).create(false);
    let node =
        if role == "phone" { options.cache_bytes(PHONE_CACHE_BYTES) } else { options }.open()?;
    let collection = node.collection(COLLECTION)?;
    block_on(async {
        match role.as_str() {
            "serve" => println!("{}", listen(&node).await?),
            "sync" => {
                let start = Instant::now();
                let report = collection.sync(argument).await?;
                println!(
                    "{}\n{}\n{}",
                    start.elapsed().as_secs_f64(),
                    report.sent_bytes + report.received_bytes,
                    u8::from(report.snapshot)
                );
            }
            "open" | "phone" => {
                collection.get::<Row>(TABLE, &key(0))?.ok_or("the row is missing")?;
                println!("{}", start.elapsed().as_secs_f64());
                if role == "phone" {
                    collection.query_each("SELECT * FROM t", (), |_| Ok(()))?;
                    println!("{}", listen(&node).await?);
                }
            }
            "write" => {
                // One by one, so that the journal has records to replay.
                let load = Load { is_one_by_one: true, ..Load::of(argument.parse()?) };
                load.write_to(&collection).await?;
                println!("saved");
            }
            // Prints how long ago each row that it sees was written.
            _ => {
                node.serve(Network::new().peer(argument)).await?;
                let mut watch =
                    collection.watch::<serde_json::Value>("SELECT at FROM clock", ())?;
                while let Some(rows) = watch.next().await {
                    let seen_us = now_us();
                    rows?.iter().for_each(|row| {
                        println!("{}", seen_us - row["at"].as_f64().unwrap_or(f64::NAN))
                    });
                }
            }
        }
        Result::Ok(())
    })?;
    std::io::stdin().read_line(&mut String::new())?;
    Ok(())
}
