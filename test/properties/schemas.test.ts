/** Every Schema that an entry point exports, found by walking the exports so that none is forgotten. */
import * as Arbitrary from "effect/Arbitrary"
import * as Either from "effect/Either"
import * as ParseResult from "effect/ParseResult"
import * as Schema from "effect/Schema"
import * as fc from "fast-check"
import { setImmediate as nextTurn } from "node:timers/promises"
import { isDeepStrictEqual } from "node:util"
import { describe, expect, it } from "vitest"
import * as control from "../../src/entry/control.ts"
import * as protocol from "../../src/entry/protocol.ts"
import * as spec from "../../src/entry/spec.ts"
import * as Bytes from "../../src/spec/Bytes.ts"
import { check, mutated } from "../support/property.ts"

const walk = (root: object) => {
  const found: Array<[string, Schema.Schema<unknown, unknown>]> = []
  const seen = new Set<unknown>()
  const visit = (value: unknown, path: ReadonlyArray<string>): void => {
    if (seen.has(value) || ArrayBuffer.isView(value)) return
    seen.add(value)
    if (Schema.isSchema(value)) found.push([path.join("."), value as Schema.Schema<unknown, unknown>])
    else if (typeof value === "object" && value !== null)
      for (const [key, inner] of Object.entries(value)) visit(inner, [...path, key])
  }
  visit(root, [])
  return found
}

const schemas = walk({ spec, protocol, control })

/** Near misses of a valid input, and now and then something else altogether. */
const damaged = (input: unknown): fc.Arbitrary<unknown> => {
  const unrelated = fc.oneof(fc.uint8Array({ maxLength: 600, size: "max" }), fc.string(), fc.jsonValue())
  const near =
    input instanceof Uint8Array
      ? mutated(fc.constant(input))
      : typeof input === "string"
        ? mutated(fc.constant(Bytes.fromUtf8(input))).map(Bytes.toUtf8)
        : unrelated
  return fc.oneof({ weight: 6, arbitrary: near }, { weight: 1, arbitrary: unrelated })
}

describe("the walk", () => {
  it("finds Schemas at the top, inside namespaces and inside tables", () => {
    const nested = { A: Schema.String, Space: { b: Schema.Number, table: [{ c: Schema.Boolean }] }, other: 1 }
    expect(walk(nested).map(([name]) => name)).toEqual(["A", "Space.b", "Space.table.0.c"])
    expect(schemas.map(([name]) => name)).toEqual(expect.arrayContaining(["spec.Cell", "control.Reply"]))
  })
})

describe.each(schemas)("%s", (_, schema) => {
  const [encode, decode] = [Schema.encodeSync(schema), Schema.decodeUnknownEither(schema)]

  const survives = (input: unknown) => {
    const result = decode(input)
    if (Either.isLeft(result)) expect(ParseResult.isParseError(result.left)).toBe(true)
    else Schema.encodeEither(schema)(result.right)
    // The runtime calls the direct decoder, which must be no more lenient.
    if ("decode" in schema && typeof schema.decode === "function" && input instanceof Uint8Array)
      expect(schema.decode(input)._tag).toBe(result._tag)
  }

  // One property for both, since making a value costs far more than checking it.
  it("decodes what it encodes, and gives a value or a typed error for any other input", () =>
    check(
      fc.asyncProperty(Arbitrary.make(schema), fc.noShrink(fc.integer()), async (value, seed) => {
        const encoded = encode(value)
        const decoded = Either.getOrThrowWith(decode(encoded), (error) => error)
        // `toEqual` also takes an absent field for an undefined one, but is slow on bytes.
        if (!isDeepStrictEqual(decoded, value)) expect(decoded).toEqual(value)
        fc.assert(fc.property(damaged(encoded), survives), { seed, numRuns: 6 })
        await nextTurn()
      }),
      "opening" in schema ? 8 : 40,
    ))
})
