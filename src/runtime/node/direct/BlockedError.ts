import { quote } from "../../../spec/document/Cursor.ts"
import { TaggedError } from "../../../spec/TaggedError.ts"
import type { ErrorFields, ErrorOrigin } from "../../errors.ts"

/** A connection, datagram or look-up that would have left without Tor. */
export class BlockedError
  extends TaggedError("BlockedError")<{ readonly message: string }>
  implements ErrorFields
{
  readonly origin: ErrorOrigin = "local"
  readonly retryable: boolean = false
  /** Libraries that wrap an error keep its code. */
  readonly code: string = "ERR_DIRECT_CONNECTION_BLOCKED"
}

/** The error for an attempt, such as "connection to", and where it would have gone. */
export const blocked = (attempt: string, target: string): BlockedError =>
  new BlockedError({
    message: `blockDirectConnections() stopped a ${attempt} ${quote(target)}, which would not have used Tor.`,
  })
