// swift-tools-version: 6.0
// The sources of mobile/ios, linked in, with stand-ins for the Apple frameworks that Linux lacks.
import PackageDescription

let frameworks = ["Combine", "CoreBluetooth", "Network", "os", "Security", "SwiftUI", "UIKit"]
let standIns: [Target] = frameworks.map {
    .target(name: $0, dependencies: $0 == "SwiftUI" ? ["Combine"] : [], path: "StandIns/\($0)")
}
let strict: [SwiftSetting] = [.unsafeFlags(["-warnings-as-errors"])]

let package = Package(
    name: "BayouOnLinux",
    targets: standIns + [
        .systemLibrary(name: "CBayou"),
        .target(
            name: "Bayou", dependencies: ["CBayou"] + frameworks.map { .target(name: $0) },
            exclude: ["PrivacyInfo.xcprivacy"], swiftSettings: strict),
        .executableTarget(name: "App", dependencies: ["Bayou"], swiftSettings: strict),
        // The sample's logic once more, without the `main` that would clash with the tests'.
        .target(name: "Sample", dependencies: ["Bayou"], swiftSettings: strict),
        .target(name: "Support", dependencies: ["Bayou"], swiftSettings: strict),
        .executableTarget(name: "Peer", dependencies: ["Support"], swiftSettings: strict),
        .testTarget(name: "BayouTests", dependencies: ["Support", "Sample"], path: "Tests"),
    ]
)
