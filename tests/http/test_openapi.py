"""The OpenAPI document is valid, and true of every route."""

import json
from pathlib import Path
from typing import Any

from harness import REBOOK, Case, Node, booking, next_event, wait_for
from jsonschema import Draft202012Validator
from openapi_spec_validator import validate


def closed(schema: Any) -> Any:
    """The same, but refusing fields that it does not describe."""
    if isinstance(schema, list):
        return [closed(item) for item in schema]
    if not isinstance(schema, dict):
        return schema
    strict = {"additionalProperties": False} if "properties" in schema else {}
    return {name: closed(value) for name, value in schema.items()} | strict


class OpenApi(Case):
    def setUp(self) -> None:
        self.node = self.primary().serve()
        self.document = self.node.ok("GET", "/openapi.json")
        self.operations = {
            operation["operationId"]: (method.upper(), path, operation)
            for path, methods in self.document["paths"].items()
            for method, operation in methods.items()
        }
        self.untried = set(self.operations)

    def conform(self, value: Any, schema: dict[str, Any]) -> None:
        whole = schema | {"components": self.document["components"]}
        Draft202012Validator(closed(whole)).validate(value)

    def do(self, node: Node, operation_id: str, body: Any = None, **given: Any) -> Any:
        """Makes a request knowing only the document, and holds the response to it."""
        method, path, operation = self.operations[operation_id]
        self.untried.discard(operation_id)
        places = {
            it.get("name"): it.get("in") for it in operation.get("parameters", [])
        }
        query = {name: it for name, it in given.items() if places[name] == "query"}
        if body is not None:
            content = operation["requestBody"]["content"]
            self.conform(body, content["application/json"]["schema"])
        response = node.open(method, path.format(**given), body, **query)
        if response.status == 204:
            return self.assertIn("204", operation["responses"])
        self.assertEqual(response.status, 200, operation_id)
        media_type = response.headers.get_content_type()
        read = {
            "application/json": lambda: json.load(response),
            "text/event-stream": lambda: next_event(response)[1],
            "text/plain": lambda: response.read().decode(),
        }
        value = read[media_type]()
        self.assertNotEqual(value, [], f"{operation_id} shows no shape")
        self.conform(
            value, operation["responses"]["200"]["content"][media_type]["schema"]
        )
        return value

    def test_it_is_valid_and_describes_everything(self) -> None:
        validate(self.document)
        manual = (Path(__file__).parents[2] / "docs/http.md").read_text()
        for method, path, operation in self.operations.values():
            self.assertTrue(operation["summary"], path)
            self.assertTrue(f"`{method} {path}`" in manual, f"{method} {path}")
            body = operation.get("requestBody", {}).get("content", {})
            schema = body.get("application/json", {}).get("schema", {})
            fields = operation.get("parameters", [])
            for field in [*fields, *schema.get("properties", {}).values()]:
                self.assertTrue(field.get("$ref") or field["description"], field)

    def test_every_route_does_what_it_says(self) -> None:
        do, office = self.do, self.node
        phone, laptop = Node(self).serve(), Node(self).serve()
        device = do(phone, "id")["device"]
        terms = {"name": "phone", "expires_in": "30d"}
        do(phone, "join", do(office, "grant", {"device": device, "terms": terms}))
        do(phone, "sync", {"address": office.address})
        do(laptop, "join", do(office, "invite", {"valid_for": "10m"}))
        do(office, "access", device=device)
        do(office, "revoke", {"device": device})
        states = {it["device"]: it["state"] for it in do(office, "members")}
        self.assertEqual(states[device], "revoked")
        events = office.open("GET", "/events")
        office.admit("peer").serve("--peer", office.address)
        wait_for(lambda: "peer" in [it["name"] for it in do(office, "status")["peers"]])
        for _ in range(3):
            self.conform(next_event(events)[1], {"$ref": "#/components/schemas/Event"})

        row, index = {"table": "t", "key": "k"}, {"table": "t", "columns": ["a", "b"]}
        do(office, "put", {"a": 1}, **row)
        update = [
            {"set": "t", "key": "k", "fields": {"b": 2}},
            {"add": "t", "key": "k", "field": "a", "by": 2},
        ]
        receipt = do(office, "write", {"update": update})
        self.assertEqual(do(office, "get", committed=True, **row), {"a": 3, "b": 2})
        do(office, "receipt", id=receipt["id"], wait=True)
        do(office, "add_index", index)
        self.assertEqual(do(office, "indexes"), [index])
        do(office, "remove_index", **index)
        do(office, "query", {"sql": "SELECT * FROM t"})
        watched = do(office, "watch", sql="SELECT a FROM t WHERE b = ?", params=[2])
        self.assertEqual(watched, {"rows": [{"a": 3}]})
        do(office, "delete", **row)
        do(office, "add_procedure", {"source": REBOOK}, name="rebook")
        do(office, "write", [booking(title, "blue", 900, []) for title in "abc"])
        do(office, "dismiss", id=do(office, "conflicts")[0]["id"])
        do(office, "redo", {"all": True})
        do(office, "dismiss_many", {"ids": [do(office, "conflicts")[0]["id"]]})
        do(office, "upgrade", {"force": False})
        for name in ["procedures", "tables", "log", "events", "collections"]:
            do(office, name)
        do(office, "remove_procedure", name="rebook")
        do(office, "create", {"name": "second", "level": 1})
        do(laptop, "forget", {"force": True})
        do(laptop, "create", {"name": "own"})
        self.assertEqual([it["name"] for it in do(laptop, "collections")], ["own"])
        for name in ["health", "openapi", "metrics"]:
            do(office, name)
        self.assertEqual(self.untried, set())
