/** The summary of an exit policy: the ports that a relay exits to for most addresses (dir-spec §3.4.1). */
import type * as Either from "effect/Either"
import * as Schema from "effect/Schema"
import type { FormatError } from "../FormatError.ts"
import * as Ranges from "./Ranges.ts"
import * as Value from "./Value.ts"

/** The listed ports get `action`, and all others get its opposite. */
export interface PortPolicy {
  readonly action: "accept" | "reject"
  readonly ranges: ReadonlyArray<Ranges.Range>
}

const action = Value.oneOf("accept", "reject")
const ranges = Value.separated(",", Ranges.range(65535), 1)

/** `accept 80,443`. */
export const format = (policy: PortPolicy): string => `${policy.action} ${ranges.print(policy.ranges)}`

const word = Value.word<PortPolicy>(
  () => Schema.Struct({ action: action.type(), ranges: ranges.type() }),
  (text) => {
    const [, verb, list] = /^(\S+)[ \t]+(\S+)$/.exec(text) ?? Value.isNot(text, "a port policy")
    return { action: action.parse(verb!), ranges: ranges.parse(list!) }
  },
  format,
)

/** A port policy and its text, such as `accept 80,443`. */
export const PortPolicy: Schema.Schema<PortPolicy, string> = Value.schemaOf("PortPolicy", word)

/** The rest of a line. */
export const value: Value.Value<PortPolicy> = Value.shared(Value.rest(word))

/** Reads `accept 80,443`. */
export const parse = (text: string): Either.Either<PortPolicy, FormatError> => Value.parse(word, text.trim())

/** What a relay that is no exit has, and what a missing line means. */
export const rejectAll: PortPolicy = { action: "reject", ranges: [[1, 65535]] }

/** Whether a port is allowed. Port 0 never is, and no policy allows nothing. */
export const allows = (policy: PortPolicy | undefined, port: number): boolean =>
  policy !== undefined &&
  port >= 1 &&
  port <= 65535 &&
  policy.ranges.some(([low, high]) => port >= low && port <= high) === (policy.action === "accept")

/** Whether any port is allowed. */
export const allowsAny = (policy: PortPolicy | undefined): boolean =>
  policy !== undefined &&
  [1, ...policy.ranges.flatMap(([low, high]) => [low, high + 1])].some((port) => allows(policy, port))
