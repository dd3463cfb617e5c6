//! A simulated device without a replica, and its stream to a node, on which no time passes.

use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker};

use bayou_certs::{DeviceId, DeviceKey, Rights, Terms};

use super::World;
use super::host::SimulatedHost;
use super::wires::link_from;
use crate::{Call, Client, ConnectionId, Error, Pipe, Result, Save, Transmit};

pub(crate) struct ClientMachine {
    pub key: DeviceKey,
    host: Arc<SimulatedHost>,
    file: Arc<Mutex<Vec<u8>>>,
}

impl ClientMachine {
    pub(crate) fn new(world: &mut World) -> Self {
        let (key, rights) = (world.new_key(), Rights::READ | Rights::WRITE);
        let chain = world.grant(key.id(), &Terms { rights, ..Terms::default() });
        let machine = Self { key, host: world.new_host(), file: Arc::default() };
        Client::open(machine.key.clone(), machine.host.clone(), None, Some(chain), machine.saver())
            .unwrap();
        machine
    }

    /// A copy of the running machine, markers and all.
    #[cfg(test)]
    pub(crate) fn clone_in(&self, world: &mut World) -> Self {
        let (host, file) = (world.new_host(), Arc::new(Mutex::new(self.file())));
        host.markers.lock().unwrap().clone_from(&self.host.markers.lock().unwrap());
        Self { key: self.key.clone(), host, file }
    }

    pub(crate) fn reboot(&self) {
        self.host.markers.lock().unwrap().clear();
    }

    pub(crate) fn file(&self) -> Vec<u8> {
        self.file.lock().unwrap().clone()
    }

    fn saver(&self) -> Save {
        let file = self.file.clone();
        Box::new(move |bytes| {
            *file.lock().unwrap() = bytes.to_vec();
            Ok(())
        })
    }

    pub(crate) fn open(&self) -> Client {
        Client::open(self.key.clone(), self.host.clone(), Some(&self.file()), None, self.saver())
            .unwrap()
    }

    /// Starts from the file, as a command does. The stream is cut after `turns` sends and receives.
    pub(crate) fn call<R>(
        &self,
        world: &mut World,
        server: usize,
        turns: usize,
        work: impl AsyncFnOnce(&mut Client, &mut Call<DirectPipe>) -> Result<R>,
    ) -> Result<R> {
        let connection =
            world.with_engine(server, |engine, _| engine.connect(link_from(self.key.id())));
        let (pipe, mut client) = (DirectPipe { world, server, connection, turns }, self.open());
        let call = async {
            let mut call = client.connect(pipe).await?;
            work(&mut client, &mut call).await
        };
        match std::pin::pin!(call).poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(result) => result,
            Poll::Pending => unreachable!("a direct pipe never waits"),
        }
    }
}

pub(crate) struct DirectPipe<'a> {
    world: &'a mut World,
    server: usize,
    connection: ConnectionId,
    turns: usize,
}

impl DirectPipe<'_> {
    fn take_turn(&mut self) -> Result<ConnectionId> {
        self.turns = self.turns.checked_sub(1).ok_or_else(|| Error::failed("the wire is cut"))?;
        Ok(self.connection)
    }
}

impl Pipe for DirectPipe<'_> {
    fn peer(&self) -> DeviceId {
        self.world.device(self.server)
    }

    async fn send(&mut self, bytes: Vec<u8>) -> Result<()> {
        let connection = self.take_turn()?;
        self.world.with_engine(self.server, |engine, _| engine.receive(connection, &bytes));
        Ok(())
    }

    async fn receive(&mut self) -> Result<Vec<u8>> {
        let connection = self.take_turn()?;
        match self.world.with_engine(self.server, |engine, _| engine.transmit(connection)) {
            Transmit::Bytes(bytes) => Ok(bytes),
            Transmit::Close(_) => Err(Error::failed("the server hung up")),
            Transmit::Idle => panic!("node {} leaves a client waiting", self.server),
        }
    }
}

impl Drop for DirectPipe<'_> {
    fn drop(&mut self) {
        self.world.with_engine(self.server, |engine, _| engine.disconnect(self.connection, None));
    }
}
