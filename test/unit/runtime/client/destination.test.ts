import * as Either from "effect/Either"
import { expect, it } from "vitest"
import * as Destination from "../../../../src/runtime/client/Destination.ts"

it.each(["a\0", "a\x1f", "bücher.example\x01"])("the host %j is refused, not trimmed", (host) =>
  expect(Either.isLeft(Destination.parseHost(host, false))).toBe(true),
)
