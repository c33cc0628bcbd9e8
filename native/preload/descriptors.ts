// Where broker.cc looks for its sockets. Node leaves descriptors with such high numbers open for its children.

/** To the parent, which keeps an app's ports. */
export const PORT_BROKER_DESCRIPTOR = 250;
