//! Redoing and dismissing conflicts, and the level that a redo needs.

use bayou::ErrorKind::{Invalid, NotFound};
use bayou::{Founding, Outcome};
use serde_json::json;

use crate::support::{Home, NAME, claim, refused};

#[tokio::test]
async fn a_conflict_is_redone_once_after_an_upgrade() {
    let home = Home::new();
    let data = home.node("old").create_with(NAME, Founding::new().level(1)).await.unwrap();
    let failed = data.write_all(&[claim("a"), claim("b")]).await.unwrap()[1];
    data.delete("seats", "front").await.unwrap();
    refused(data.redo_all().await, Invalid, "upgrade");

    assert_eq!(data.upgrade().await, Ok(2));
    assert_eq!(data.status().await.unwrap().level, 2);
    let redone = data.redo_all().await.unwrap();
    assert_eq!(redone[0].outcome, Outcome::Applied);
    assert_eq!(data.redo(&[failed.id]).await, Ok(redone));
    assert_eq!(data.get("seats", "front"), Ok(Some(json!({"by": "b"}))));
    assert_eq!(data.log().unwrap().last().unwrap().redoes, Some(failed.id));
    assert_eq!((data.receipt(failed.id), data.conflicts()), (Ok(Some(failed)), Ok(vec![])));
}

#[tokio::test]
async fn many_are_dismissed_all_or_none() {
    let home = Home::new();
    let data = home.primary().await;
    let receipts = data.write_all(&["a", "b", "c", "d"].map(claim)).await.unwrap();
    let ids = Vec::from_iter(receipts.iter().map(|receipt| receipt.id));
    refused(data.dismiss_many(&ids).await, NotFound, &ids[0].to_string());
    assert_eq!(data.dismiss_many(&ids[1..2]).await.unwrap().len(), 1);
    assert_eq!(data.dismiss_all().await.unwrap().len(), 2);
    assert_eq!(data.conflicts(), Ok(vec![]));
}
