/** A program that leaks in each way that the stage watches for. */
import { resolve4 } from "node:dns/promises"
import { once } from "node:events"
import { connect } from "node:net"
import { NAME, PORT, UNROUTED } from "./places.ts"

console.log(await (await fetch(`http://${NAME}:${PORT}/`)).text())
await resolve4("asked.test")
await once(connect(PORT, UNROUTED), "error")
