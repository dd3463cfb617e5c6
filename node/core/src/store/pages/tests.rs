//! The pages' own promises, with no redb above them.

use redb::StorageBackend;

use super::{Found, Pages, Suspect};
use crate::testing::{MemoryDisk, seeded_keys};
use crate::{Disk, ErrorKind, Keyring, Result};

const PAGE: u64 = 4096;

fn open(disk: &MemoryDisk) -> Result<Box<Pages>> {
    match Pages::open(disk.open().unwrap(), disk.keys().as_ref(), Suspect::default())? {
        Found::Checked(pages) => Ok(pages),
        Found::Unchecked(_) => panic!("the checks are gone"),
    }
}

fn read(pages: &Pages, number: u64) -> Option<u8> {
    let mut page = [0; PAGE as usize];
    pages.read(number * PAGE, &mut page).ok().map(|()| page[77])
}

fn kinds() -> [Option<Keyring>; 2] {
    [None, Some(seeded_keys(1))]
}

/// Stands in for redb: each commit writes a new page, perhaps after a change of size, and names it in
/// the header. It takes one phase, so only the pages' own ordering keeps it safe.
#[test]
fn a_power_cut_at_any_moment_keeps_every_page_that_a_header_leads_to() {
    for (keys, seed) in
        kinds().into_iter().flat_map(|keys| (0..150).map(move |n| (keys.clone(), n)))
    {
        let (disk, mut random) =
            (MemoryDisk::default().under(keys), fastrand::Rng::with_seed(seed));
        let mut acknowledged = 0;
        open(&disk).unwrap().set_len(64 * PAGE).unwrap();
        for _ in 0..4 {
            let pages = open(&disk).unwrap();
            let mut header = [0; 320];
            pages.read(0, &mut header).unwrap();
            let last = header[300];
            assert!((acknowledged..=acknowledged + 1).contains(&last), "seed {seed}");
            assert!(
                (1..=last).all(|number| read(&pages, number.into()) == Some(number)),
                "seed {seed}"
            );
            acknowledged = last;
            disk.fail_after(random.u32(..40), u32::MAX);
            let mut commit = |number: u8| {
                if random.bool() {
                    pages.set_len(random.u64(64..400) * PAGE)?;
                }
                pages.write(u64::from(number) * PAGE, &[number; PAGE as usize])?;
                header[300] = number;
                pages.write(0, &header).and_then(|()| pages.sync_data())
            };
            while commit(acknowledged + 1).is_ok() {
                acknowledged += 1;
            }
            disk.lose_power(&mut random);
            disk.mend();
        }
    }
}

#[test]
fn a_page_that_goes_back_to_what_it_was_fails_and_is_remembered_until_it_reads_well() {
    for keys in kinds() {
        let disk = MemoryDisk::default().under(keys);
        let pages = open(&disk).unwrap();
        pages.set_len(8 * PAGE).unwrap();
        let [old, new] = [1, 2].map(|fill| {
            pages.write(3 * PAGE, &[fill; PAGE as usize]).and_then(|()| pages.sync_data()).unwrap();
            disk.files()[0][3 * 4096..][..4096].to_vec()
        });
        disk.damage(|file| file[3 * 4096..][..4096].copy_from_slice(&old));
        assert_eq!([3, 4].map(|number| read(&pages, number)), [None, None]);
        assert_eq!(open(&disk).unwrap().header().suspect, 3);
        disk.damage(|file| file[3 * 4096..][..4096].copy_from_slice(&new));
        let pages = open(&disk).unwrap();
        assert_eq!((pages.header().suspect, read(&pages, 3)), (0, Some(2)));
    }
}

#[test]
fn no_wrong_bit_in_the_header_changes_it_or_passes_for_a_wrong_key() {
    for keys in kinds() {
        let disk = MemoryDisk::default().under(keys);
        let pages = open(&disk).unwrap();
        pages.set_len(8 * PAGE).unwrap();
        pages.write(0, b"redb\x1a\n\xa9\r\n\x04").and_then(|()| pages.sync_data()).unwrap();
        for (at, bit) in (0..512).flat_map(|at| [1, 0x80].map(|bit| (at, bit))) {
            disk.damage(|file| file[at] ^= bit);
            assert_eq!(open(&disk).unwrap().header(), pages.header(), "byte {at}");
            disk.damage(|file| file[at] ^= bit);
        }
    }
}

#[test]
fn a_missing_or_wrong_key_is_no_damage_and_changes_nothing() {
    let disk = MemoryDisk::default().under(Some(seeded_keys(1)));
    open(&disk).unwrap().set_len(8 * PAGE).unwrap();
    let files = disk.files();
    for keys in [None, Some(seeded_keys(2))] {
        assert_eq!(open(&disk.clone().under(keys)).unwrap_err().kind(), ErrorKind::Unauthorized);
    }
    assert!(disk.files() == files);
}
