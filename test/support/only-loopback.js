// For `node --import`: a program that would dial or look up anything but loopback ends at once instead.
import { Socket } from "node:net"

const { connect } = Socket.prototype

Socket.prototype.connect = function (...args) {
  const [first, second] = args.flat()
  const host = typeof first === "object" ? first.host : typeof second === "string" ? second : undefined
  if (host && !/^(127(\.\d+){3}|::1|localhost)$/.test(host)) {
    console.error(`Tests use loopback only, not ${host}.`)
    process.exit(70)
  }
  return connect.apply(this, args)
}
