// Where the library looks for its sockets. Node leaves descriptors with such high numbers open for its children.

/** To the parent, which keeps an app's ports. */
export const PORT_BROKER_DESCRIPTOR = 250;
/** To egress, which connects and looks names up. */
export const EGRESS_DESCRIPTOR = 251;
/** To the parent, which hears of denied files. */
export const FILE_REPORT_DESCRIPTOR = 252;
/** No socket, but the file of CAs that Node adds to its own. */
export const TRUST_DESCRIPTOR = 253;
