/**
 * Cuts the bytes from a tor into replies, however they arrive (control-spec §2.3). Lines and replies have
 * limits on their size, so that whatever answers on the port cannot fill our memory.
 */
import * as Either from "effect/Either"
import * as List from "effect/List"
import * as Bytes from "../../spec/Bytes.ts"
import * as Lines from "../../spec/control/Lines.ts"
import * as Reply from "../../spec/control/Reply.ts"

/** The protocol has no limits of its own. */
export interface Limits {
  readonly lineBytes: number
  readonly replyBytes: number
  readonly replyLines: number
}

/** The largest real answer, every descriptor of the public network, has about 40 MB in 700,000 lines. */
export const LIMITS: Limits = {
  lineBytes: 4 * 1024 * 1024,
  replyBytes: 128 * 1024 * 1024,
  replyLines: 4_000_000,
}

/** Why no more can be read. The message completes "Tor sent ...". */
export interface Failure {
  readonly reason: "protocol" | "lineTooLong" | "replyTooLong"
  readonly message: string
}

/** What has arrived of the next reply. Lists keep each step's cost to that of its own bytes. */
export interface Framing {
  readonly limits: Limits
  /** The pieces of an unfinished line, newest first. */
  readonly pieces: List.List<Uint8Array>
  readonly lineBytes: number
  readonly reply: Reply.Unfinished
  readonly replyBytes: number
  readonly replyLines: number
}

/** Between replies. */
export const start = (limits: Limits = LIMITS): Framing => ({
  limits,
  pieces: List.nil(),
  lineBytes: 0,
  reply: Reply.nothing,
  replyBytes: 0,
  replyLines: 0,
})

/** Takes more bytes, and may keep them. The replies that they complete are good even if a failure follows. */
export const push = (
  framing: Framing,
  bytes: Uint8Array,
): readonly [Either.Either<Framing, Failure>, ReadonlyArray<Reply.Reply>] => {
  const { limits } = framing
  let { pieces, lineBytes, reply, replyBytes, replyLines } = framing
  const replies: Array<Reply.Reply> = []
  const fail = (reason: Failure["reason"], message: string): ReturnType<typeof push> => [
    Either.left({ reason, message }),
    replies,
  ]
  for (let at = 0; at < bytes.length;) {
    const newline = bytes.indexOf(0x0a, at)
    const piece = bytes.subarray(at, newline < 0 ? bytes.length : newline)
    at += piece.length + 1
    if ((lineBytes += piece.length) > limits.lineBytes)
      return fail("lineTooLong", `a line of over ${limits.lineBytes} bytes`)
    if (newline < 0) {
      pieces = List.cons(piece, pieces)
      break
    }
    if ((replyBytes += lineBytes + 1) > limits.replyBytes || ++replyLines > limits.replyLines)
      return fail("replyTooLong", `a reply of over ${limits.replyBytes} bytes or ${limits.replyLines} lines`)
    const line = List.isNil(pieces) ? piece : Bytes.concat([...List.reverse(pieces), piece])
    ;[pieces, lineBytes] = [List.nil(), 0]
    const added = Reply.addLine(reply, Lines.decode(line))
    if (Either.isLeft(added))
      return fail("protocol", `what is not the control protocol (${added.left.message})`)
    if (Reply.isWhole(added.right)) {
      replies.push(added.right)
      ;[reply, replyBytes, replyLines] = [Reply.nothing, 0, 0]
    } else reply = added.right
  }
  return [Either.right({ limits, pieces, lineBytes, reply, replyBytes, replyLines }), replies]
}
