import Bayou
import Combine
import Foundation

struct Booking: Codable, Identifiable {
    let id: String
    let title: String
    let hour: Int
}

/// One room, booked by the hour. It shares its rows and its procedure with the Android sample.
@MainActor
final class Room: ObservableObject {
    static let hours: ClosedRange<Int> = 9...17
    private static let name = "rooms"
    private static let bookings = "SELECT id, title, hour FROM bookings ORDER BY hour"
    private static let nextFreeHour = """
        for hour in args.hour..\(hours.upperBound + 1) {
            if query("SELECT _key FROM bookings WHERE hour = ?", [hour]).is_empty() {
                put("bookings", args.id, #{id: args.id, title: args.title, hour: hour});
                return;
            }
        }
        throw "no later hour is free for " + args.title;
        """

    @Published private(set) var collection: BayouCollection?
    @Published private(set) var committed: [Booking] = []
    @Published private(set) var refused: [Conflict] = []
    @Published private(set) var problem: String?
    @Published private var all: [Booking] = []
    private let opening: Task<Node, Error>

    /// Whatever the full view has beyond the committed one may still move.
    var tentative: [Booking] {
        all.filter { booking in !committed.contains(where: { $0.id == booking.id }) }
    }

    init(open: @escaping @MainActor () async throws -> Node = { try await Node.openNearby() }) {
        opening = Task { try await open() }
        act {
            if let collection = try await self.opening.value.collection(Room.name) { self.show(collection) }
        }
    }

    func create() {
        act {
            let collection = try await self.opening.value.create(Room.name)
            try await collection.addProcedure("next_free_hour", source: Room.nextFreeHour)
            self.show(collection)
        }
    }

    func join(ticket: String) {
        act { self.show(try await self.opening.value.join(ticket: ticket)) }
    }

    func invite(_ share: @escaping (String) -> Void) {
        guard let collection else { return }
        act { share(try await collection.invite()) }
    }

    /// Books the hour, or the next free one if it turns out to be taken.
    func book(title: String, hour: Int) {
        guard let collection else { return }
        let booking = Booking(id: UUID().uuidString, title: title, hour: hour)
        let write = Write()
            .put("bookings", key: booking.id, row: booking)
            .check("SELECT _key FROM bookings WHERE hour = ?", hour)
            .merge("next_free_hour", args: booking)
        act { _ = try await collection.write(write) }
    }

    /// One live query on each view.
    private func show(_ collection: BayouCollection) {
        self.collection = collection
        act {
            for try await rows in collection.committed.watch(Booking.self, Room.bookings) { self.committed = rows }
        }
        act {
            for try await rows in collection.watch(Booking.self, Room.bookings) { self.all = rows }
        }
        act {
            for try await _ in collection.events() {
                // It fails while the node is suspended. The next event brings another try.
                if let conflicts = try? await collection.conflicts() { self.refused = conflicts }
            }
        }
    }

    private func act(_ work: @escaping @MainActor () async throws -> Void) {
        problem = nil
        Task {
            do { try await work() } catch { problem = error.localizedDescription }
        }
    }
}
