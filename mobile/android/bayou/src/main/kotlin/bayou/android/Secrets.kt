package bayou.android

import android.security.keystore.KeyGenParameterSpec
import android.security.keystore.KeyProperties
import bayou.BayouException
import bayou.Node
import java.io.File
import java.io.FileOutputStream
import java.nio.channels.FileChannel
import java.nio.file.Files
import java.nio.file.StandardCopyOption
import java.nio.file.StandardOpenOption
import java.security.Key
import java.security.KeyStore
import javax.crypto.Cipher
import javax.crypto.KeyGenerator
import javax.crypto.spec.GCMParameterSpec

private const val KEYSTORE = "AndroidKeyStore"
private const val ALIAS = "bayou-device-key"
private const val CIPHER = "AES/GCM/NoPadding"
private const val IV_BYTES = 12
private const val TAG_BITS = 128

/** A device key or a store key, made on first use. [file] holds it encrypted under a key that stays in the Keystore. */
@Synchronized
internal fun secret(file: File): ByteArray = try {
    val wrapping = KeyStore.getInstance(KEYSTORE).apply { load(null) }.getKey(ALIAS, null)
    if (file.exists()) {
        // A new key could not open the store.
        unwrap(file.readBytes(), checkNotNull(wrapping) { "the Keystore has lost the key that it is encrypted with" })
    } else {
        Node.generateKey().also { save(wrap(it, wrapping ?: makeWrappingKey()), file) }
    }
} catch (error: Exception) {
    throw BayouException.Failed("the key in $file cannot be used: $error", error)
}

private fun makeWrappingKey(): Key {
    val spec = KeyGenParameterSpec.Builder(ALIAS, KeyProperties.PURPOSE_ENCRYPT or KeyProperties.PURPOSE_DECRYPT)
        .setBlockModes(KeyProperties.BLOCK_MODE_GCM)
        .setEncryptionPaddings(KeyProperties.ENCRYPTION_PADDING_NONE)
        .setKeySize(256)
        .build()
    return KeyGenerator.getInstance(KeyProperties.KEY_ALGORITHM_AES, KEYSTORE).apply { init(spec) }.generateKey()
}

private fun wrap(key: ByteArray, wrapping: Key): ByteArray {
    val cipher = Cipher.getInstance(CIPHER).apply { init(Cipher.ENCRYPT_MODE, wrapping) }
    return cipher.iv + cipher.doFinal(key)
}

private fun unwrap(wrapped: ByteArray, wrapping: Key): ByteArray {
    val cipher = Cipher.getInstance(CIPHER)
    cipher.init(Cipher.DECRYPT_MODE, wrapping, GCMParameterSpec(TAG_BITS, wrapped, 0, IV_BYTES))
    return cipher.doFinal(wrapped, IV_BYTES, wrapped.size - IV_BYTES)
}

private fun save(bytes: ByteArray, file: File) {
    file.parentFile?.mkdirs()
    val draft = File("$file.part")
    FileOutputStream(draft).use {
        it.write(bytes)
        it.fd.sync()
    }
    Files.move(draft.toPath(), file.toPath(), StandardCopyOption.ATOMIC_MOVE)
    // A store must not outlast its key in a power cut.
    FileChannel.open(file.toPath().parent, StandardOpenOption.READ).use { it.force(true) }
}
