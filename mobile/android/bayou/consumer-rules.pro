# JNA and Gson reach these by name.
-keep class com.sun.jna.** { *; }
-keep class * implements com.sun.jna.** { *; }
-dontwarn java.awt.**
-keep class bayou.* { <fields>; <init>(...); }
-keepattributes Signature, RuntimeVisibleAnnotations
# Each call that names a row's class makes a subclass, whose signature is all that says which.
-keep,allowobfuscation,allowshrinking class * extends com.google.gson.reflect.TypeToken
# An app that does not use Coder.STRICT lacks these.
-dontwarn kotlin.reflect.full.**
-dontwarn kotlin.reflect.jvm.**
