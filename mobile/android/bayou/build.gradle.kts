plugins {
    id("com.android.library")
}

android {
    namespace = "bayou.android"
    compileSdk = 36

    defaultConfig {
        // The first with Bluetooth LE L2CAP channels.
        minSdk = 29
        consumerProguardFiles("consumer-rules.pro")
    }
}

kotlin {
    explicitApi()
}

dependencies {
    api("org.jetbrains.kotlinx:kotlinx-coroutines-android:1.10.2")
    // Apps annotate their rows with it, and inline functions here name its types.
    api("com.google.code.gson:gson:2.13.2")
    // Only `Coder.STRICT` needs it, and an app that uses that brings it.
    compileOnly(kotlin("reflect"))
    // JNA's own native library must suit 16 KB pages too, which older releases do not.
    implementation("net.java.dev.jna:jna:5.18.1@aar")
}

// Cargo knows what is up to date, so this always runs.
val buildNative = tasks.register<Exec>("buildNative") {
    commandLine(rootProject.file("build-native.sh").path)
}

tasks.named("preBuild") {
    dependsOn(buildNative)
}
