use std::sync::Arc;

use futures::io::{BufWriter, Cursor};
use futures::{AsyncReadExt, AsyncWriteExt};

use crate::machinery::network::metered::Metered;

#[tokio::test]
async fn little_stays_unflushed_and_less_at_the_start() {
    for (bytes, most_unflushed) in [(20_000, 2 << 10), (200_000, 13 << 10), (3_000_000, 32 << 10)] {
        let mut noise = BufWriter::with_capacity(4 << 20, Vec::new());
        Metered::new(&mut noise, None).write_all(&vec![7; bytes]).await.unwrap();
        assert_eq!(noise.get_ref().len() + noise.buffer().len(), bytes);
        assert!(noise.buffer().len() <= most_unflushed, "{} of {bytes}", noise.buffer().len());
    }
}

#[tokio::test]
async fn only_a_member_may_send_much() {
    for (bytes, is_member, is_read) in
        [(500_000, false, true), (2 << 20, false, false), (2 << 20, true, true)]
    {
        let mut stream =
            Metered::new(Cursor::new(vec![7; bytes]), Some(Arc::new(move || is_member)));
        assert_eq!(stream.read_to_end(&mut Vec::new()).await.ok(), is_read.then_some(bytes));
    }
}
