const path = require("node:path");
const express = require("express");
const session = require("express-session");
const multer = require("multer");

const app = express();
const uploads = path.join(__dirname, "uploads");
const upload = multer({ dest: uploads });
const sessions = session({
  secret: process.env.SESSION_SECRET,
  resave: false,
  saveUninitialized: false,
  cookie: { secure: true },
});

app.set("trust proxy", 1);
app.use(sessions);
app.use(express.urlencoded());
app.use(express.static(path.join(__dirname, "public")));
app.use("/uploads", express.static(uploads));

app.post("/login", (req, res) => {
  req.session.user = req.body.user;
  res.redirect("/chat.html");
});
app.get("/me", (req, res) => res.json({ greeting: `${process.env.GREETING}, ${req.session.user}`, ip: req.ip }));
app.post("/photos", upload.single("photo"), (req, res) =>
  res.status(201).json({ url: `/uploads/${req.file.filename}` }),
);

module.exports = { app, sessions };
