//! What happens beside the viewers' requests: purges, preloads, reloads, new versions and trouble with disks.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::content::{cache_tag_of, directory_of, name_of};
use super::history;
use super::process::{Process, TIME_LIMIT};
use super::random::Random;
use super::world::World;
use crate::object::{ByteRange, Purge};
use crate::router::{Cause, Lookup, preload};

pub async fn operate(process: Arc<Process>, mut random: Random) {
    let world = &process.world;
    for _ in 0..random.within(1..7) {
        sleep(random.millis_up_to(&[0, 30, 300, 300, 3000])).await;
        let file = random.index(world.plan.files);
        let action = async {
            match random.within(0..11) {
                0 | 1 => world.publish(file, &mut random),
                2 | 3 | 10 => purge(&process, file, &mut random).await,
                4 => {
                    world.publish(file, &mut random);
                    purge(&process, file, &mut random).await;
                }
                5 => push(&process, file, &mut random).await,
                6 => process.reload(&mut random),
                7 => {
                    world.record("evicted from RAM", format_args!("file {file}"));
                    process.router().store.drop_from_ram(&name_of(file));
                }
                _ => disturb_a_disk(world, &mut random).await,
            }
        };
        timeout(TIME_LIMIT, action).await.expect("a purge or a preload never ended");
    }
}

/// Purges `file`, all of its directory or all with its tag.
async fn purge(process: &Process, file: usize, random: &mut Random) {
    let (world, store) = (&process.world, process.router().store.clone());
    let (by, purge, group_of): (_, _, fn(usize) -> String) = match random.within(0..4) {
        0 => ("prefix", Purge::of_prefix(directory_of(file)), directory_of),
        1 => ("tag", Purge::of_tag(&cache_tag_of(file)), cache_tag_of),
        _ => ("name", Purge::of_names([name_of(file)]), |file| file.to_string()),
    };
    let files: Vec<_> = (0..world.plan.files).filter(|&other| group_of(other) == group_of(file)).collect();
    let is_soft = random.chance(0.3);
    let event = format!("{}purge by {by}", if is_soft { "soft " } else { "" });
    let began_at = world.record(&event, format_args!("files {files:?}"));
    let outcome = store.purge(&Purge { is_soft, ..purge }).await;
    let is_durable = outcome.is_ok();
    assert!(is_durable || world.plan.has_faults(), "purge #{began_at} failed, although nothing is faulty");
    let returned_at = world.record("purge returned", format_args!("#{began_at}, durable: {is_durable}"));
    world.history.lock().purges.push(history::Purge { files, is_soft, began_at, returned_at, is_durable });
}

/// Preloads `file`. Viewers check later what it has stored.
async fn push(process: &Process, file: usize, random: &mut Random) {
    let (world, router) = (&process.world, process.router());
    let began_at = world.record("preload", format_args!("file {file}"));
    let mut request = process.request(began_at, file, 0, ByteRange::WHOLE, random);
    request.cause = Cause::Push;
    let Ok(Lookup::Found(found)) = router.lookup(&request).await else { return };
    if found.object.metadata().raw_headers.is_empty() {
        return;
    }
    let pause = random.millis_up_to(&[0, 20]);
    match preload(&router, found, &request, |_| sleep(pause)).await {
        Ok(()) => world.record("preloaded", format_args!("#{began_at}")),
        Err(error) => world.record("preload failed", format_args!("#{began_at}, {error:?}")),
    };
}

async fn disturb_a_disk(world: &World, random: &mut Random) {
    if world.plan.disks == 0 {
        return;
    }
    let number = random.index(world.plan.disks);
    let disk = &world.fixture.disks[number];
    if world.plan.has_bit_flips {
        world.record("bits flipped", format_args!("disk {number}"));
        for _ in 0..random.within(1..10) {
            disk.state().flip_a_bit(|_| true);
        }
    }
    if world.plan.has_slow_disks {
        let latency = Duration::from_millis(random.pick(&[100, 1000, 4000, 100_000]));
        world.record("slow disk", format_args!("disk {number}, {latency:?}"));
        disk.state().latency = latency;
        sleep(random.millis_up_to(&[100, 5000])).await;
        disk.state().latency = Duration::from_millis(4);
    }
}
