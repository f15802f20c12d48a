export { begin, open, type Opened } from "../../protocol/handshake/NtorV3.ts"
