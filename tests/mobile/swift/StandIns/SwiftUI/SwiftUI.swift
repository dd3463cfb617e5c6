@_exported import Combine

@MainActor public protocol View {}
@MainActor public protocol Scene {}

@MainActor
public protocol App {
    associatedtype Body: Scene

    init()
    var body: Body { get }
}

extension App {
    public static func main() {}
}

public struct Group: View {}

@MainActor @resultBuilder
public enum ViewBuilder {
    public static func buildBlock(_ views: any View...) -> Group { Group() }
    public static func buildOptional(_ view: Group?) -> Group { Group() }
    public static func buildEither(first: Group) -> Group { Group() }
    public static func buildEither(second: Group) -> Group { Group() }
}

public struct Binding<Value> {}

@propertyWrapper
public struct State<Value> {
    private let value: Value

    public init(wrappedValue: Value) { value = wrappedValue }

    public var wrappedValue: Value {
        get { value }
        nonmutating set {}
    }
    public var projectedValue: Binding<Value> { Binding() }
}

@MainActor @propertyWrapper
public struct ObservedObject<Object: ObservableObject> {
    public var wrappedValue: Object

    public init(wrappedValue: Object) { self.wrappedValue = wrappedValue }
}

public typealias StateObject = ObservedObject

public enum Color { case red }

public struct WindowGroup: Scene {
    public init(@ViewBuilder content: () -> Group) {}
}

public struct Form: View {
    public init(@ViewBuilder content: () -> Group) {}
}

public struct Section: View {
    public init(_ title: String = "", @ViewBuilder content: () -> Group) {}
}

public struct Text: View {
    public init(_ content: String) {}

    public func foregroundColor(_ color: Color?) -> Text { self }
}

public struct Button: View {
    public init(_ title: String, action: @escaping @MainActor () -> Void) {}
}

public struct TextField: View {
    public init(_ title: String, text: Binding<String>) {}
}

public struct Stepper: View {
    public init<Value: Strideable>(_ title: String, value: Binding<Value>, in bounds: ClosedRange<Value>) {}
}

public struct ForEach: View {
    public init<Element: Identifiable>(_ data: [Element], @ViewBuilder content: (Element) -> Group) {}
}
