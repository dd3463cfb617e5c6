// swift-tools-version: 6.0
import PackageDescription

let package = Package(
    name: "Bayou",
    platforms: [.iOS(.v15)],
    products: [.library(name: "Bayou", targets: ["Bayou"])],
    targets: [
        // Made by build-xcframework.sh.
        .binaryTarget(name: "CBayou", path: "CBayou.xcframework"),
        .target(name: "Bayou", dependencies: ["CBayou"], resources: [.copy("PrivacyInfo.xcprivacy")]),
    ]
)
