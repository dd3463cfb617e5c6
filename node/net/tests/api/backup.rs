//! Backing up, restoring and rebuilding.

use std::fs;
use std::time::Duration;

use bayou::ErrorKind::{Failed, Invalid, Unauthorized};
use bayou::{DeviceKey, Grant};

use crate::support::{
    Home, NAME, Site, count, increment, let_clock_pass, note, notes, refused, soon,
};

#[tokio::test]
async fn a_restored_replica_writes_before_it_syncs_and_nothing_is_lost() {
    let (home, key) = (Home::new(), DeviceKey::generate().unwrap());
    let primary = home.primary().await;
    let node = home.options("phone").device_key(key.clone()).open().unwrap();
    node.join(primary.grant(node.device(), Grant::new()).await.unwrap()).await.unwrap();
    let phone = Site::serving(node).await;
    phone.write(increment()).await.unwrap();
    phone.backup(home.path("backup")).await.unwrap();
    note(&phone, "after the backup").await;
    phone.meet(&primary).await;
    phone.node.close();

    let node = home.options("new phone").device_key(key).open().unwrap();
    assert_eq!(node.restore(home.path("backup")).await.unwrap().collection, primary.id());
    let restored = Site::serving(node).await;
    assert_eq!((count(&restored), notes(&restored).len()), (1, 0));
    note(&restored, "after the restore").await;
    restored.meet(&primary).await;
    for site in [&primary, &restored] {
        assert_eq!(notes(&site.committed()), ["after the backup", "after the restore"]);
        assert_eq!((count(site), site.conflicts().unwrap().len()), (1, 0));
        site.verify().await.unwrap();
    }
}

#[tokio::test]
async fn a_restored_primary_loses_nothing_either() {
    let (home, key) = (Home::new(), DeviceKey::generate().unwrap());
    let node = home.options("box").device_key(key.clone()).open().unwrap();
    node.create(NAME).await.unwrap();
    let primary = Site::serving(node).await;
    let phone = home.member("phone", &primary, Grant::new()).await;
    primary.backup(home.path("backup")).await.unwrap();
    note(&primary, "after the backup").await;
    phone.write(increment()).await.unwrap();
    phone.meet(&primary).await;
    primary.node.close();

    let node = home.options("new box").device_key(key).open().unwrap();
    node.restore(home.path("backup")).await.unwrap();
    let restored = Site::serving(node).await;
    note(&restored, "after the restore").await;
    phone.meet(&restored).await;
    for site in [&phone, &restored] {
        assert_eq!(notes(&site.committed()), ["after the backup", "after the restore"]);
        assert_eq!(count(&site.committed()), 1);
    }
}

#[tokio::test]
async fn a_backup_that_does_not_fit_is_refused_and_changes_nothing() {
    let home = Home::new();
    let (site, other) = (home.primary().await, home.node("other"));
    let (backup, cut) = (home.path("backup"), home.path("cut"));
    site.backup(&backup).await.unwrap();
    note(&site, "newer").await;
    let bytes = fs::read(&backup).unwrap();
    fs::write(&cut, &bytes[..bytes.len() / 2]).unwrap();

    refused(site.node.restore(&backup).await, Invalid, "already has a store");
    refused(other.restore(&backup).await, Unauthorized, "wrong device");
    refused(other.restore(&cut).await, Failed, "cut");
    refused(site.backup(home.path("primary/device.key")).await, Invalid, "node's own files");
    assert_eq!(notes(&site), ["newer"]);
    assert_eq!(other.memberships(), Ok(Vec::new()));
}

#[tokio::test]
async fn a_ruined_store_is_rebuilt_from_a_peer() {
    let home = Home::new();
    let [primary, phone] = home.sites().await;
    note(&primary, "shared").await;
    phone.node.close();
    let store = home.path(&format!("site-1/collections/{}.bayou", primary.id()));
    fs::write(&store, [0x55; 8192]).unwrap();

    let node = home.node("site-1");
    refused(node.collection(&primary.id().to_string()), Failed, "damaged");
    let rebuilt = soon(node.rebuild(&primary.id().to_string(), &primary.address)).await.unwrap();
    assert_eq!(fs::read(rebuilt.old_store).unwrap(), [0x55; 8192]);
    assert_eq!(notes(&node.collection(NAME).unwrap()), ["shared"]);
}

#[tokio::test]
async fn rebuilding_keeps_the_tentative_writes_that_can_be_read() {
    let home = Home::new();
    let [primary, phone] = home.sites().await;
    phone.write(increment()).await.unwrap();
    let rebuilt =
        soon(phone.node.rebuild(&phone.id().to_string(), &primary.address)).await.unwrap();
    assert_eq!((rebuilt.kept_writes, count(&phone.committed()), count(&primary)), (1, 1, 1));
}

#[tokio::test]
async fn a_write_made_during_a_rebuild_is_kept_whether_or_not_that_succeeds() {
    let home = Home::new();
    let [primary, phone] = home.sites().await;
    for (key, is_cut) in [("a", true), ("b", false)] {
        let (writer, once) = (phone.data.clone(), std::sync::Once::new());
        let proxy = crate::proxy::Proxy::to(&primary, move || {
            once.call_once(|| _ = futures::executor::block_on(note(&writer, key)));
            is_cut
        });
        let proxy = proxy.await;
        assert_eq!(soon(phone.node.rebuild(NAME, &proxy.address)).await.is_err(), is_cut);
        assert!(notes(&phone).contains(&key.into()));
    }
    assert_eq!(notes(&primary), ["a", "b"]);
    let names = fs::read_dir(home.path("site-1")).unwrap().map(|entry| entry.unwrap().file_name());
    assert!(names.into_iter().all(|name| !name.to_string_lossy().ends_with(".part")));
}

#[tokio::test]
async fn a_ruined_store_whose_certificate_has_expired_is_rebuilt_with_a_new_one() {
    let home = Home::new();
    let primary = home.primary().await;
    let brief = Grant::new().expires_in(Duration::from_secs(3));
    home.granted("box", &primary, brief).await.close();
    fs::write(home.path(&format!("box/collections/{}.bayou", primary.id())), [0x55; 8192]).unwrap();
    let_clock_pass(4).await;
    let node = home.node("box");
    refused(soon(node.rebuild(NAME, &primary.address)).await, Unauthorized, "expired");

    let anothers = primary.grant(home.node("other").device(), Grant::new()).await.unwrap();
    refused(node.join(anothers).await, Unauthorized, "wrong device");
    node.join(primary.grant(node.device(), Grant::new()).await.unwrap()).await.unwrap();
    node.close();
    let node = home.node("box");
    soon(node.rebuild(NAME, &primary.address)).await.unwrap();
    let rebuilt = Site::serving(node).await;
    note(&rebuilt, "renewed").await;
    rebuilt.meet(&primary).await;
    assert_eq!(notes(&primary.committed()), ["renewed"]);
}

#[tokio::test]
async fn a_store_that_was_open_but_failing_takes_its_new_certificate_when_it_opens_again() {
    let home = Home::new();
    let [primary, phone] = home.sites().await;
    let file = |kind: &str| home.path(&format!("site-1/collections/{}.{kind}", primary.id()));
    fs::remove_file(file("bayou.journal")).unwrap();
    let renewed = primary.grant(phone.node.device(), Grant::new()).await.unwrap();
    phone.node.join(&renewed).await.unwrap();
    phone.node.suspend();
    phone.node.resume().await.unwrap();
    assert_eq!(fs::read_to_string(file("pem")).unwrap(), renewed);
    assert!(!file("renewed.pem").exists());
}

#[tokio::test]
async fn a_node_whose_directory_was_moved_says_so_and_takes_no_write() {
    let home = Home::new();
    let site = home.primary().await;
    note(&site, "before").await;
    fs::rename(home.path("primary"), home.path("moved")).unwrap();
    refused(site.write(increment()).await, Failed, "removed or moved");
    assert_eq!(site.status().await.unwrap().warnings[0].kind, bayou::WarningKind::StoreDisplaced);
    site.node.close();
    assert!(!home.path("primary").exists());
    assert_eq!(notes(&home.node("moved").collection(NAME).unwrap()), ["before"]);
}

#[tokio::test]
async fn a_backup_goes_down_a_named_pipe() {
    let (home, key) = (Home::new(), DeviceKey::generate().unwrap());
    let node = home.options("old").device_key(key.clone()).open().unwrap();
    let (data, pipe) = (node.create(NAME).await.unwrap(), home.path("pipe"));
    note(&data, "kept").await;
    assert!(std::process::Command::new("mkfifo").arg(&pipe).status().unwrap().success());
    let new = home.options("new").device_key(key).open().unwrap();
    let (sent, restored) =
        soon(async { tokio::join!(data.backup(&pipe), new.restore(&pipe)) }).await;
    sent.and(restored).unwrap();
    assert_eq!(notes(&new.collection(NAME).unwrap()), ["kept"]);
    assert!(!pipe.is_file());
}
