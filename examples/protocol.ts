// A typed protocol library: every cell, relay message and document is a Schema.
import { Cell, RelayMessage } from "effect-tor/spec"
import * as Either from "effect/Either"
import * as Schema from "effect/Schema"

const target = { host: "example.org", port: 443 }
const body = Schema.encodeSync(RelayMessage)({ _tag: "Begin", streamId: 1, target, flags: undefined })
const bytes = Schema.encodeSync(Cell)({ _tag: "Relay", circuitId: 0x80000001, body })
console.log(`A cell has ${bytes.length} bytes.`)

// The tag tells TypeScript which fields there are.
const cell = Schema.decodeSync(Cell)(bytes)
if (cell._tag === "Relay") {
  const message = Schema.decodeSync(RelayMessage)(cell.body)
  if (message._tag === "Begin") console.log(`Stream ${message.streamId} is for ${message.target.host}.`)
}

// Bad input gives an error that says what is wrong.
const cut = Cell.decode(bytes.subarray(0, 100))
if (Either.isLeft(cut)) console.log(cut.left.message)
