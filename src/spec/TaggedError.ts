/** The base of every error class. Messages quote peers and end up on terminals, so none may hold a control character. */
import * as Data from "effect/Data"
import * as Printable from "./Printable.ts"

const MAX_CAUSES = 8

/**
 * An uncaught error is printed with its causes. A cause with control characters is replaced by an escaped
 * copy.
 */
const printableCause = (cause: unknown, depth: number): unknown => {
  if (!(cause instanceof Error) || typeof cause.message !== "string" || depth === MAX_CAUSES) return cause
  const [message, inner] = [Printable.lines(cause.message), printableCause(cause.cause, depth + 1)]
  if (message === cause.message && inner === cause.cause) return cause
  const copy = new Error(message, inner === undefined ? {} : { cause: inner })
  return Object.assign(copy, { name: cause.name }, "code" in cause && { code: cause.code })
}

interface Fields {
  readonly message?: unknown
  readonly cause?: unknown
}

const printable = (fields: Fields | undefined): Fields => {
  if (typeof fields?.message !== "string") return fields ?? {}
  const [message, cause] = [Printable.line(fields.message), printableCause(fields.cause, 0)]
  if (cause !== fields.cause) return { ...fields, message, cause }
  return message === fields.message ? fields : { ...fields, message }
}

/** `Data.TaggedError`, with the message cleaned before the stack trace copies it. */
export const TaggedError: typeof Data.TaggedError = ((tag: string) =>
  class extends Data.TaggedError(tag)<Fields> {
    constructor(fields?: Fields) {
      super(printable(fields))
    }
  }) as typeof Data.TaggedError
