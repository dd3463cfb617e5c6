//! How a node serves. [`Network`](crate::Network) says what each setting means.

#[derive(Clone, Debug, Default)]
pub(crate) struct Serving {
    pub listen: Vec<String>,
    pub listen_anywhere: bool,
    pub peers: Vec<String>,
    pub relays: Vec<String>,
    pub mdns: bool,
    pub passive: bool,
    pub relay_server: bool,
}

impl Serving {
    /// Replaces each port 0 with the port that it got among `addresses`, which are in the same order.
    pub(crate) fn on_ports_of(&self, addresses: &[String]) -> Self {
        let direct = addresses.iter().filter(|address| !address.contains("/p2p-circuit"));
        let mut ports: Vec<&str> =
            direct.filter_map(|address| address.split_once("/tcp/")?.1.split('/').next()).collect();
        // A wildcard gives one address for each interface.
        ports.dedup();
        let mut serving = self.clone();
        if ports.len() == serving.listen.len() {
            for (address, port) in serving.listen.iter_mut().zip(ports) {
                if address.ends_with(":0") || address.ends_with("/tcp/0") {
                    address.replace_range(address.len() - 1.., port);
                }
            }
        }
        serving
    }
}
