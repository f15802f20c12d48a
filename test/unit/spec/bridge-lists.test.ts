import * as Either from "effect/Either"
import { expect, it } from "vitest"
import * as Bridge from "../../../src/spec/Bridge.ts"

const FINGERPRINT = "A".repeat(40)
const LINE = `obfs4 192.0.2.1:443 ${FINGERPRINT} cert=abc iat-mode=0`
const read = (...texts: Array<string>) => Either.getOrThrow(Bridge.parseList(texts)).map(Bridge.format)

it("takes a text for one bridge if a mail has wrapped it", () => {
  expect(read(LINE.replaceAll(" ", "\r\n"), `# home\n${LINE.replace(" cert", " # fast\ncert")}`)).toEqual([
    LINE,
    LINE,
  ])
})

it("never takes two bridges for one", () => {
  expect(read(`${LINE}\n${LINE}`, "192.0.2.2:1\n192.0.2.3:1")).toEqual([
    LINE,
    LINE,
    "192.0.2.2:1",
    "192.0.2.3:1",
  ])
})
