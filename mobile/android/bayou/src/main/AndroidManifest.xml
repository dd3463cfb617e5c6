<?xml version="1.0" encoding="utf-8"?>
<manifest xmlns:android="http://schemas.android.com/apk/res/android">
    <uses-permission android:name="android.permission.INTERNET" />
    <uses-permission android:name="android.permission.CHANGE_WIFI_MULTICAST_STATE" />
    <!-- That permission would otherwise hide the app from devices without Wi-Fi. -->
    <uses-feature android:name="android.hardware.wifi" android:required="false" />
</manifest>
