//! The sending half of an exchange: answers pulls, and pushes what this device has just signed.

use super::pace::Pace;
use crate::news::News;
use crate::ranges::Question;
use crate::transfer::{Held, NO_HEIGHTS, Outgoing};
use crate::wire::message::{Message, Pull};
use crate::wire::summary::Summary;
use crate::{Level, Result, limits};

#[derive(Default)]
pub(super) struct Sending {
    outgoing: Option<Outgoing>,
    /// The last block pushed, which the peer's summary may not show yet.
    pushed_height: u64,
}

impl Sending {
    /// Takes the peer's summary, and whether it mends. Says whether the answer has a snapshot.
    pub(super) fn answer(
        &mut self,
        held: &mut Held,
        peer: (&Summary, bool),
        pull: Pull,
    ) -> Result<bool> {
        let outgoing = Outgoing::answer(held, peer, pull, limits::LIST_ITEMS)?;
        Ok(self.outgoing.insert(outgoing).has_snapshot())
    }

    /// A question may cross the `Done` that ended its answer.
    pub(super) fn compare(&mut self, question: &Question) -> Result<()> {
        let answer = self.outgoing.as_mut().filter(|outgoing| outgoing.was_pulled);
        answer.map_or(Ok(()), |answer| answer.compare(question))
    }

    pub(super) fn is_pushing(&self) -> bool {
        self.outgoing.as_ref().is_some_and(|outgoing| !outgoing.was_pulled)
    }

    /// Ends the answer to a pull, and gives the message that says so.
    pub(super) fn stop_answering(&mut self) -> Option<Message> {
        self.outgoing.take_if(|outgoing| outgoing.was_pulled).map(|_| Message::Done)
    }

    /// Ends a push too.
    pub(super) fn stop(&mut self) -> Option<Message> {
        self.outgoing.take().filter(|outgoing| outgoing.was_pulled).map(|_| Message::Done)
    }

    /// Sends at once what this device has just signed: no neighbour can have it, so none need ask.
    ///
    /// Many blocks go only to a peer that is delivering runs. They are mostly notices of those, and
    /// its pull would wait behind all that it has yet to deliver.
    pub(super) fn push(&mut self, news: &News, peer: &Summary, is_delivering: bool) {
        let next_height = peer.commit.height.max(self.pushed_height).saturating_add(1);
        match (&mut self.outgoing, &news.own_blocks[..], &news.own_runs[..]) {
            (None, [], &[run]) => self.outgoing = Some(Outgoing::push(peer, NO_HEIGHTS, [run])),
            (outgoing, &[first, ref more @ ..], _) if first == next_height => {
                let heights = first..=*more.last().unwrap_or(&first);
                match outgoing {
                    None if more.is_empty() || is_delivering => {
                        *outgoing = Some(Outgoing::push(peer, heights.clone(), []));
                    }
                    Some(push) if is_delivering && push.has_room_for_blocks() => {
                        push.add_blocks(heights.clone())
                    }
                    _ => return,
                }
                self.pushed_height = *heights.end();
            }
            _ => {}
        }
    }

    /// The next piece for a peer of this `reach`, or the end of an answer.
    pub(super) fn next(
        &mut self,
        held: &mut Held,
        pace: Pace,
        reach: Level,
    ) -> Result<Option<Message>> {
        let Some(outgoing) = self.outgoing.as_mut().filter(|_| pace.has_room) else {
            return Ok(None);
        };
        outgoing.limit_to(reach);
        Ok(match outgoing.next_piece(held, pace.sizes)? {
            Some(piece) => Some(Message::Piece(piece)),
            None if outgoing.has_snapshot() => outgoing.end_turn().map(Message::Compared),
            None => {
                held.was_answer_cut &= !outgoing.was_pulled;
                self.stop()
            }
        })
    }

    pub(super) fn end(&self, held: &mut Held) {
        held.was_answer_cut |= self.outgoing.as_ref().is_some_and(|outgoing| outgoing.was_pulled);
    }
}
