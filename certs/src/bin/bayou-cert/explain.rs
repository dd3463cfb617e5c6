//! Certificates and revocations in plain words.

use std::iter;

use bayou_certs::{Certificate, Revocation, Rights, Root, format_time};

pub fn root(root: &Root) -> String {
    format!(
        "Collection {:?}\n  id        {}\n  root key  {}\n",
        root.name(),
        root.collection(),
        root.key()
    )
}

pub fn chain(chain: &Certificate, now_secs: u64) -> String {
    let links: Vec<&Certificate> = lineage(chain).collect();
    let mut text = String::new();
    for (index, link) in links.iter().enumerate() {
        let origin = match link.parent() {
            Some(parent) => format!("delegated by {}", holder(parent)),
            None => "granted by the root key".to_owned(),
        };
        let lifetime = match link.expires() {
            Some(secs) if secs <= now_secs => format!("EXPIRED at {}", format_time(secs)),
            Some(secs) => format!("expires at {}", format_time(secs)),
            None => "never expires".to_owned(),
        };
        let may = if link.may_delegate() { "may" } else { "may not" };
        text += &format!("Certificate {} of {}: {}\n", index + 1, links.len(), holder(link));
        text += &format!("  may {}\n  {may} pass these rights on\n", abilities(link.rights()));
        text += &format!("  {lifetime}\n  {origin}\n  serial number {}\n", link.serial());
        if link.level() > 1 {
            text += &format!("  issued when the collection was at level {}\n", link.level());
        }
    }
    text + &root(chain.root())
}

pub fn revocation(revocation: &Revocation, collection: &Root) -> String {
    let signer = revocation.signer_chain().map_or("the root key".to_owned(), holder);
    let mut text = format!("Revocation signed by {signer}\n");
    text += "  voids these certificates, if issued by or below that key, and all below them:\n";
    for serial in revocation.serials() {
        text += &format!("  serial number {serial}\n");
    }
    text + &root(collection)
}

pub fn holder(chain: &Certificate) -> String {
    match chain.name() {
        Some(name) => format!("{name:?}, device {}", chain.device()),
        None => format!("device {}", chain.device()),
    }
}

/// The chain, then its issuer's, and so on up to the grant.
pub fn lineage(chain: &Certificate) -> impl Iterator<Item = &Certificate> {
    iter::successors(Some(chain), |chain| chain.parent())
}

fn abilities(rights: Rights) -> String {
    let phrases =
        [(Rights::READ, "read"), (Rights::WRITE, "write"), (Rights::SERVER, "hold a replica")];
    let held = phrases.iter().filter(|(right, _)| rights.contains(*right));
    match &held.map(|(_, phrase)| *phrase).collect::<Vec<_>>()[..] {
        [first @ .., last] if !first.is_empty() => format!("{} and {last}", first.join(", ")),
        only => format!("only {}", only.concat()),
    }
}
