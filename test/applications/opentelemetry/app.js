const express = require("express");

const port = process.env.PORT || 8080;
const app = express();

app.get("/prices/:item", (req, res) => res.json({ item: req.params.item, price: 3 }));
app.get("/orders/:item", async (req, res) => {
  const response = await fetch(`http://localhost:${port}/prices/${encodeURIComponent(req.params.item)}`);
  res.json({ total: 2 * (await response.json()).price });
});

app.listen(port);
