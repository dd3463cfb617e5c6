package bayou

import com.google.gson.Gson
import com.google.gson.JsonParser
import com.google.gson.JsonSyntaxException
import com.google.gson.ReflectionAccessFilter
import com.google.gson.TypeAdapter
import com.google.gson.TypeAdapterFactory
import com.google.gson.annotations.SerializedName
import com.google.gson.reflect.TypeToken
import com.google.gson.stream.JsonReader
import com.google.gson.stream.JsonWriter
import java.lang.reflect.InvocationTargetException
import java.lang.reflect.Modifier
import java.lang.reflect.ParameterizedType
import java.lang.reflect.Type
import java.lang.reflect.TypeVariable
import java.lang.reflect.WildcardType
import kotlin.reflect.KClass
import kotlin.reflect.KFunction
import kotlin.reflect.KParameter
import kotlin.reflect.KType
import kotlin.reflect.full.primaryConstructor
import kotlin.reflect.jvm.isAccessible
import kotlin.reflect.jvm.javaType

/** Has Gson call a Kotlin class's constructor. Left alone it sets the fields, past all defaults and checks. */
internal object Constructing : TypeAdapterFactory, ReflectionAccessFilter {
    /** A class whose metadata R8 has removed must not pass unchecked. */
    override fun check(raw: Class<*>): ReflectionAccessFilter.FilterResult {
        require(raw.isAnnotationPresent(Metadata::class.java) || raw.name.startsWith("java.")) {
            "${raw.name} is no Kotlin class, or R8 has removed its metadata"
        }
        return ReflectionAccessFilter.FilterResult.INDECISIVE
    }

    override fun <T> create(gson: Gson, type: TypeToken<T>): TypeAdapter<T>? {
        val raw: Class<*> = type.rawType
        val isPlainKotlin = raw.isAnnotationPresent(Metadata::class.java) && !Enum::class.java.isAssignableFrom(raw)
        val constructor = raw.takeIf { isPlainKotlin }?.kotlin?.primaryConstructor ?: return null
        // Gson also fills the properties in a class's body, which a constructor would leave out.
        val stored = raw.declaredFields.filterNot { Modifier.isStatic(it.modifiers) || Modifier.isTransient(it.modifiers) }
        val other = stored.find { field -> constructor.parameters.none { it.name == field.name } }
        require(other == null) { "${other?.name} must be in the constructor of ${raw.simpleName}, or be @Transient" }
        constructor.isAccessible = true
        return Adapter(gson, type, constructor, gson.getDelegateAdapter(this, type)).nullSafe()
    }

    private class Adapter<T>(
        private val gson: Gson,
        private val type: TypeToken<T>,
        private val constructor: KFunction<*>,
        private val plain: TypeAdapter<T>,
    ) : TypeAdapter<T>() {
        private val names: Map<KParameter, List<String>> = constructor.parameters.associateWith { parameter ->
            val field = generateSequence<Class<*>>(type.rawType) { it.superclass }
                .firstNotNullOfOrNull { owner -> owner.declaredFields.find { it.name == parameter.name } }
            field?.getAnnotation(SerializedName::class.java)?.run { listOf(value, *alternate) } ?: listOfNotNull(parameter.name)
        }

        override fun write(writer: JsonWriter, value: T): Unit = plain.write(writer, value)

        override fun read(reader: JsonReader): T {
            val fields = JsonParser.parseReader(reader).asJsonObject
            val arguments = buildMap<KParameter, Any?> {
                for ((parameter, known) in names) {
                    val field = known.firstNotNullOfOrNull { fields[it] }
                    // A query gives null for a column that a row lacks.
                    val isMissing = field == null || (field.isJsonNull && !parameter.type.isMarkedNullable)
                    if (isMissing && parameter.isOptional) continue
                    val value = gson.fromJson<Any?>(field.toString(), resolved(parameter.type.javaType))
                    if (!fits(value, parameter.type)) throw JsonSyntaxException("${known.first()} is missing or holds a null")
                    put(parameter, value)
                }
            }
            try {
                @Suppress("UNCHECKED_CAST")
                return constructor.callBy(arguments) as T
            } catch (error: InvocationTargetException) {
                throw JsonSyntaxException(error.targetException.message, error.targetException)
            }
        }

        /** Puts the class's own type arguments in place of its variables. */
        private fun resolved(declared: Type): Type = when (declared) {
            is TypeVariable<*> ->
                (type.type as? ParameterizedType)?.actualTypeArguments?.getOrNull(type.rawType.typeParameters.indexOf(declared))
                    ?: Any::class.java
            is WildcardType -> resolved(declared.upperBounds.first())
            is ParameterizedType ->
                TypeToken.getParameterized(declared.rawType, *declared.actualTypeArguments.map(::resolved).toTypedArray()).type
            else -> declared
        }
    }

    private fun fits(value: Any?, type: KType?): Boolean = when {
        type?.classifier !is KClass<*> -> true
        value == null -> type.isMarkedNullable
        value is Iterable<*> -> value.all { fits(it, type.arguments.singleOrNull()?.type) }
        value is Array<*> -> value.all { fits(it, type.arguments.singleOrNull()?.type) }
        value is Map<*, *> -> value.values.all { fits(it, type.arguments.getOrNull(1)?.type) }
        else -> true
    }
}
